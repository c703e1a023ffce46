//! Splits text into statements, and holds each to its limits.

use std::collections::HashSet;

use sqlparser::ast::{Expr, Query, Statement, TableSampleKind, TableSampleMethod, TableSampleUnit};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::syntax::{literal, whole};
use crate::release::Sample;
use crate::{Error, refuse};

const MAX_TEXT_BYTES: usize = 1 << 20;
const MAX_STATEMENTS: usize = 1000;
const MAX_STATEMENT_BYTES: usize = 8192;
/// The parser backtracks over some brackets, so its time could double with each level.
const MAX_NESTING: usize = 12;

const SHAPE: &str = "a query has the form SELECT AVG(column), … FROM data \
    [TABLESAMPLE (1000 ROWS)] [WHERE …] [GROUP BY …] [ORDER BY …] [LIMIT …]";

/// The tokens of each statement. None is empty, or starts with a space or a comment.
pub(super) fn split(text: &str) -> Result<Vec<Vec<TokenWithSpan>>, Error> {
    if text.len() > MAX_TEXT_BYTES {
        return refuse("the queries are over 1 MiB long; shorten them");
    }
    let tokens = Tokenizer::new(&GenericDialect, text).tokenize_with_location();
    let mut tokens = tokens.map_err(|error| Error(format!("{error}; {SHAPE}")))?;
    tokens.retain(|token| !matches!(token.token, Token::Whitespace(_)));
    let statements = tokens.split(|token| token.token == Token::SemiColon);
    let statements: Vec<_> =
        statements.filter(|tokens| !tokens.is_empty()).map(Vec::from).collect();
    match statements.len() {
        0 => refuse(format!("there is no query; {SHAPE}")),
        1..=MAX_STATEMENTS => Ok(statements),
        count => {
            refuse(format!("there are {count} queries; give at most {MAX_STATEMENTS} in one job"))
        }
    }
}

/// One expression, for a job that is not a whole query.
pub(super) fn expression(text: &str) -> Result<Expr, Error> {
    let parsed = match &mut split(text).map_err(|_| not_an_expression(text))?[..] {
        [tokens] => parse(std::mem::take(tokens), Parser::parse_expr)?.ok(),
        _ => None,
    };
    parsed.ok_or_else(|| not_an_expression(text))
}

fn not_an_expression(text: &str) -> Error {
    Error(format!(
        "{text:?} is not a column or an SQL expression; write it like age or \"hours-per-week\" / 8"
    ))
}

/// One whole query.
pub(super) fn query(tokens: Vec<TokenWithSpan>) -> Result<Query, Error> {
    match parse(tokens, Parser::parse_statement)? {
        Ok(Statement::Query(query)) => Ok(*query),
        Ok(_) => refuse(SHAPE),
        Err(error) => refuse(format!("{error}; {SHAPE}")),
    }
}

/// Every name in a query, in lower case, and `*` if it selects that.
pub(super) fn words(tokens: &[TokenWithSpan]) -> HashSet<String> {
    let words = tokens.windows(2).filter_map(|pair| match [&pair[0].token, &pair[1].token] {
        [_, Token::Word(word)] => Some(word.value.to_lowercase()),
        [Token::Word(word), Token::Mul]
            if matches!(word.keyword, Keyword::SELECT | Keyword::DISTINCT) =>
        {
            Some("*".into())
        }
        [Token::Period | Token::Comma, Token::Mul] => Some("*".into()),
        _ => None,
    });
    words.collect()
}

/// The outer error is a limit, and the inner one is the parser's.
fn parse<T>(
    tokens: Vec<TokenWithSpan>,
    read: impl FnOnce(&mut Parser<'static>) -> Result<T, ParserError>,
) -> Result<Result<T, ParserError>, Error> {
    let (mut bytes, mut depth) = (0, 0usize);
    for TokenWithSpan { token, .. } in &tokens {
        bytes += token.to_string().len();
        let keyword = if let Token::Word(word) = token { word.keyword } else { Keyword::NoKeyword };
        if matches!(token, Token::LParen | Token::LBracket | Token::LBrace)
            || keyword == Keyword::CASE
        {
            depth += 1;
        } else if matches!(token, Token::RParen | Token::RBracket | Token::RBrace)
            || keyword == Keyword::END
        {
            depth = depth.saturating_sub(1);
        }
        if depth > MAX_NESTING {
            return refuse(format!(
                "the query nests more than {MAX_NESTING} brackets or CASEs deep; flatten it"
            ));
        }
    }
    if bytes > MAX_STATEMENT_BYTES {
        return refuse(format!("the query is over {MAX_STATEMENT_BYTES} bytes long; shorten it"));
    }
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens);
    Ok(read(&mut parser).and_then(|parsed| match parser.peek_token() {
        end if end.token == Token::EOF => Ok(parsed),
        extra => parser.expected("the end of the query, or a semicolon", extra),
    }))
}

pub(super) fn sampling(sample: &TableSampleKind) -> Result<Sample, Error> {
    let (TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) =
        sample;
    let plain = sample.seed.is_none() && sample.offset.is_none() && sample.bucket.is_none();
    let found = sample.quantity.as_ref().filter(|_| plain).and_then(|quantity| {
        match (sample.name, quantity.unit) {
            (None, Some(TableSampleUnit::Rows)) => whole(&quantity.value).map(Sample::Rows),
            (Some(TableSampleMethod::Bernoulli), None | Some(TableSampleUnit::Percent)) => {
                literal(&quantity.value).filter(|&p| p > 0.0 && p <= 100.0).map(Sample::Percent)
            }
            _ => None,
        }
    });
    found.ok_or_else(|| {
        Error(format!(
            "`{sample}` is not supported; write TABLESAMPLE (1000 ROWS) for a fixed size, or \
             TABLESAMPLE BERNOULLI (1) for a percentage above 0 and up to 100"
        ))
    })
}
