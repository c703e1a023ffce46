//! Splits text into statements, holds each to its limits, and takes it apart into clauses.

use sqlparser::ast::{
    self, Expr, GroupByExpr, LimitClause, OrderByExpr, OrderByKind, SelectItem, SetExpr,
    TableFactor, TableSampleKind, TableSampleMethod, TableSampleUnit,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use crate::expression::literal;
use crate::{Error, refuse};

const MAX_TEXT_BYTES: usize = 1 << 20;
const MAX_STATEMENTS: usize = 1000;
const MAX_STATEMENT_BYTES: usize = 4096;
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
pub(crate) fn expression(text: &str) -> Result<Expr, Error> {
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

/// How a query samples.
#[derive(Clone, Copy, Debug)]
pub(super) enum Sample {
    Rows(u64),
    Percent(f64),
}

pub(super) struct Clauses {
    pub(super) text: String,
    pub(super) table: String,
    pub(super) outputs: Vec<SelectItem>,
    pub(super) sample: Option<Sample>,
    pub(super) filter: Option<Expr>,
    pub(super) groups: Vec<Expr>,
    pub(super) order: Vec<OrderByExpr>,
    pub(super) offset: usize,
    pub(super) limit: usize,
}

impl Clauses {
    pub(super) fn parse(tokens: Vec<TokenWithSpan>) -> Result<Self, Error> {
        let statement = parse(tokens, Parser::parse_statement)?;
        let statement = statement.map_err(|error| Error(format!("{error}; {SHAPE}")))?;
        let text = statement.to_string();
        let ast::Statement::Query(mut query) = statement else { return refuse(SHAPE) };
        let SetExpr::Select(select) = &mut *query.body else { return refuse(SHAPE) };
        let from = match &mut select.from[..] {
            [from] if from.joins.is_empty() => from,
            [] => return refuse(SHAPE),
            _ => {
                return refuse(
                    "a query reads one table, and has no join; join the files before you seal them",
                );
            }
        };
        let TableFactor::Table { name, alias, sample, .. } = &mut from.relation else {
            return refuse(format!("`{}` is not supported after FROM; {SHAPE}", from.relation));
        };
        let bare = format!("SELECT FROM {name}");
        let table = name.0.last().and_then(|part| part.as_ident());
        let table = table.map_or_else(|| name.to_string(), |name| name.value.clone());
        alias.take_if(|alias| alias.columns.is_empty());
        let sample = sample.take().map(sampling).transpose()?;
        let groups = match &mut select.group_by {
            GroupByExpr::Expressions(groups, modifiers) if modifiers.is_empty() => {
                std::mem::take(groups)
            }
            _ => Vec::new(),
        };
        let (outputs, filter) = (std::mem::take(&mut select.projection), select.selection.take());
        let order = match query.order_by.take() {
            None => Vec::new(),
            Some(ast::OrderBy { kind: OrderByKind::Expressions(order), interpolate: None }) => {
                order
            }
            Some(other) => {
                return refuse(format!("`{other}` is not supported; name the results to order by"));
            }
        };
        let (offset, limit) = match query.limit_clause.take() {
            None => (None, None),
            Some(LimitClause::LimitOffset { limit, offset, limit_by }) if limit_by.is_empty() => {
                (offset.map(|offset| offset.value), limit)
            }
            Some(other) => {
                return refuse(format!("`{other}` is not supported; write LIMIT N [OFFSET K]"));
            }
        };
        // With the known clauses taken out, whatever still prints would be ignored in silence.
        let left = query.to_string();
        if left != bare || outputs.is_empty() {
            let extra = left.strip_prefix(&bare).unwrap_or(&left).trim();
            return refuse(format!("`{extra}` is not supported; {SHAPE}"));
        }
        let count = |expr: Expr| {
            whole(&expr).map(|count| count as usize).ok_or_else(|| {
                Error(format!("`{expr}` is not a count of rows; give a whole number"))
            })
        };
        let (offset, limit) = (offset.map_or(Ok(0), count)?, limit.map_or(Ok(usize::MAX), count)?);
        Ok(Self { text, table, outputs, sample, filter, groups, order, offset, limit })
    }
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

fn sampling(sample: TableSampleKind) -> Result<Sample, Error> {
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

pub(super) fn whole(expr: &Expr) -> Option<u64> {
    literal(expr).filter(|x| *x >= 0.0 && x.fract() == 0.0).map(|x| x as u64)
}
