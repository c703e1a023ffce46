//! How a message names an option. Every crate writes `--fresh-budget`, which the command line shows
//! as it is. For Python it becomes `` `fresh_budget=` `` here.

/// The options that messages name. Other programs' flags, such as the gate's, are not among them.
#[rustfmt::skip]
pub const OPTIONS: &[&str] = &[
    "allow-simulated", "analyst", "at", "bounds", "budget-of", "certificate", "collateral", "dataset", "dates", "decimal", "delete",
    "delimiter", "delta", "detach", "encoding", "epochs", "epsilon", "explain", "filter",
    "fresh-budget", "gate", "groups", "hardened", "header", "ignore-extra-columns", "keep-first", "keep-last", "key", "kinds",
    "label", "labels", "max-rows", "memory", "method", "missing", "name", "neighbours", "no-header",
    "no-privacy", "older-than", "only", "order", "out", "person", "policy", "receipt", "resize", "restart", "rows-per-person",
    "save", "schema", "scratch", "seed", "single-line", "skip", "slots", "steps", "table", "test", "test-labels",
    "threads", "trace", "weights", "write-off", "years-from",
];

/// The message with each of the [`OPTIONS`] as a keyword. What it quotes stays as it is, since that
/// is the user's own text, or a command to type.
pub fn with_keywords(message: &str) -> String {
    let mut worded = String::new();
    let mut rest = message;
    while let Some(first) = rest.chars().next() {
        let starts_word = !worded.ends_with(is_in_word);
        if let Some(option) = option_at(rest).filter(|_| starts_word) {
            worded += &keyword(option);
            rest = &rest["--".len() + option.len()..];
        } else {
            // Inside a word, a single quote is an apostrophe.
            let quotation = quotation_length(rest).filter(|_| starts_word || first != '\'');
            let (kept, after) = rest.split_at(quotation.unwrap_or(first.len_utf8()));
            worded += kept;
            rest = after;
        }
    }
    worded
}

/// An option's name, without its leading dashes, as Python writes it.
pub fn keyword(option: &str) -> String {
    format!("`{}=`", option.replace('-', "_"))
}

/// A path counts as one word.
fn is_in_word(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '_' | '-' | '/')
}

fn option_at(text: &str) -> Option<&str> {
    let text = text.strip_prefix("--")?;
    let (name, after) = text.split_at(text.find(|c| !is_in_word(c)).unwrap_or(text.len()));
    let is_file = after.strip_prefix('.').is_some_and(|rest| rest.starts_with(is_in_word));
    (OPTIONS.contains(&name) && !is_file).then_some(name)
}

/// The bytes up to the mark that closes the quotation with which `text` starts.
fn quotation_length(text: &str) -> Option<usize> {
    let mut characters = text.char_indices();
    let (_, mark) = characters.next().filter(|(_, mark)| matches!(mark, '"' | '\'' | '`'))?;
    while let Some((at, c)) = characters.next() {
        if c == mark {
            return Some(at + 1);
        } else if c == '\\' && mark == '"' {
            characters.next();
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_options_become_keywords() {
        assert_eq!(
            with_keywords("the gate's vault é; give --name, or its owner's --fresh-budget."),
            "the gate's vault é; give `name=`, or its owner's `fresh_budget=`."
        );
        assert_eq!(with_keywords("pass --missing '--key'"), "pass `missing=` '--key'");
        assert_eq!(with_keywords("a 5\" disk; give --key"), "a 5\" disk; give `key=`");
    }

    #[test]
    fn quotations_paths_and_other_programs_flags_stay() {
        for message in [
            r#"there is no column "a \" --memory""#,
            "run `veildraw budget v --epsilon E`",
            "data/--key, a--key, --key/a and --key.csv",
            "make the archive with tar --dereference",
        ] {
            assert_eq!(with_keywords(message), message);
        }
    }
}
