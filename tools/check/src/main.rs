//! Runs one path of the library in the current directory, for `tests/test_hardened.py` to watch.
//!
//! Nothing here marks a secret. The library does that itself, to every block that it decrypts and to
//! every seed.

mod kernels;

use veildraw::schema::{Column, Link, Schema, Table};
use veildraw::{
    Budget, Delta, Epsilon, Key, Ledger, Location, Method, Noise, Options, Query, Recipe, Sampling,
    Train, Vault,
};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const RECORDS: u64 = 2000;
const SCHEMA: &str = r#"
column = [
    { name = "n", type = "integer", bounds = [0, 100] },
    { name = "x", type = "float", bounds = [-1.5, 2.5] },
    { name = "b", type = "boolean" },
    { name = "c", type = "category", values = ["red", "green", "blue"] },
    { name = "t", type = "text", max_bytes = 5 },
    { name = "d", type = "date", bounds = ["2000-01-01", "2030-01-01"] },
    { name = "u8", type = "tensor", element = "u8", shape = [3, 7] },
    { name = "i8", type = "tensor", element = "i8", shape = [3] },
    { name = "i16", type = "tensor", element = "i16", shape = [35] },
    { name = "i32", type = "tensor", element = "i32", shape = [3] },
    { name = "f32", type = "tensor", element = "f32", shape = [37] },
    { name = "f64", type = "tensor", element = "f64", shape = [3] },
]"#;

/// Between them, these have every step that a hardened query can compile to.
const QUERIES: &str = "
    SELECT COUNT(*), COUNT(t), COUNT(u8), SUM(n), AVG(x) FROM t;
    SELECT c, b, COUNT(*), SUM(x * n - 3), AVG(ABS(-x) + FLOOR(x) + ROUND(x) + CEIL(x)) FROM t
        WHERE (n > 3 AND t = 'ab') OR NOT d < '2010-01-01' OR x IS NULL GROUP BY c, b;
    SELECT n, SUM(CASE WHEN c IN ('red', 'blue') THEN LEAST(x, n) ELSE COALESCE(x, 1) END)
        FILTER (WHERE x BETWEEN 0 AND 1) FROM t TABLESAMPLE BERNOULLI (20) GROUP BY n;
    SELECT t, AVG(CLAMP(GREATEST(n, x), 1, 9)) FROM t TABLESAMPLE (900 ROWS) GROUP BY t;
    SELECT SUM(n) FROM t TABLESAMPLE BERNOULLI (5)";

fn main() -> Result<()> {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [path, mode] = &words[..] else { return Err("give a path, and how to run it".into()) };
    let options = Options::new().threads(2).hardened(mode == "hardened");
    match path.as_str() {
        "sample" => sample(&options),
        "query" => query(&options),
        "train" => train(&options),
        "persons" => persons(&options),
        _ => kernels::run(path, mode),
    }
}

/// Each method: in memory and beyond it, from few candidates and from all keys, and into a store.
fn sample(options: &Options) -> Result<()> {
    let (vault, key, _) = vault()?;
    for method in [Method::Poisson, Method::Swo, Method::Shuffle] {
        for (size, memory) in [(1000, 1 << 28), (100, 600_000)] {
            let (sampling, options) = (Sampling::new(method, size), options.clone().memory(memory));
            assert_eq!(
                sampling.plan(RECORDS, vault.schema().width(), &options)?.cost.objects > 0,
                size == 100
            );
            vault.sample_to(format!("{method}-{size}"), &key, &sampling, &options)?;
        }
    }
    Ok(vault.shuffle_to("shuffled", &key, options).map(drop)?)
}

fn query(options: &Options) -> Result<()> {
    let (vault, _, ledger) = vault()?;
    for noise in [Noise::Laplace, Noise::Gaussian] {
        let query = Query::new(QUERIES, Epsilon::new(1.0)?).noise(noise);
        let query = query.groups("n", ["0..10", "10..50", "NULL"]).groups("t", ["ab", "abcde"]);
        println!("{:?}", vault.query(&query, &ledger, options)?.estimates());
    }
    Ok(())
}

/// Both losses, each kind of feature, and the cached features of a frozen layer.
fn train(options: &Options) -> Result<()> {
    let (vault, _, ledger) = vault()?;
    let mut weights = None;
    for (name, start, outputs, method) in [
        ("a", "target = 'c'\noptimizer = { rate = 0.1, momentum = 0.9 }", 3, "poisson"),
        ("b", "target = 'c'\noptimizer = { rate = 0.1 }", 3, "shuffle"),
        (
            "c",
            "target = 'x'\nfeatures = ['u8']\ninput = { channels_first = true }\noptimizer = { rate = 0.01 }",
            1,
            "swo",
        ),
    ] {
        let frozen = name == "b";
        let recipe = format!(
            "{start}
            sampling = {{ method = '{method}', size = 1000, epochs = {} }}
            privacy = {{ noise = 4, delta = 1e-6, clip = 1 }}
            layer = [
                {{ type = 'dense', units = 37, frozen = {frozen} }}, {{ type = 'relu' }},
                {{ type = 'dense', units = 19 }}, {{ type = 'tanh' }}, {{ type = 'dense', units = {outputs} }},
            ]",
            1 + u8::from(frozen)
        );
        let train = Train::new(Recipe::from_toml(&recipe)?);
        let train = weights.take().filter(|_| frozen).into_iter().fold(train, Train::weights);
        weights = Some(vault.train(&train, name, &ledger, options)?.model.to_safetensors()?);
    }
    Ok(())
}

/// Limits that are public and private, groups that are few and many, and the choice of rows to train on.
fn persons(options: &Options) -> Result<()> {
    let mut columns = Schema::from_toml(SCHEMA)?.columns()[..6].to_vec();
    columns.push(Column::narrow("id", 3, None));
    columns.push(Column::decimal("cost", 2, 2, Some((0.0, 9.0))));
    let table = Table::private("t", Schema::new(columns)?, Link::Person("id".into()), 5);
    let (vault, _, ledger) = vault_of(Schema::of_persons(vec![table])?, RECORDS / 4)?;
    let sql = "SELECT c, COUNT(*), AVG(cost), SUM(id) FROM t WHERE t <> 'ab' GROUP BY c;
        SELECT c, b, SUM(x) FROM t TABLESAMPLE BERNOULLI (50) GROUP BY c, b";
    for noise in [Noise::Laplace, Noise::Gaussian] {
        let query = Query::new(sql, Epsilon::new(4.0)?).noise(noise);
        println!("{:?}", vault.query(&query, &ledger, options)?.estimates());
    }
    let recipe = "target = 'c'
        optimizer = { rate = 0.1 }
        sampling = { size = 250, epochs = 1, rows = 3 }
        privacy = { noise = 8, delta = 1e-6, clip = 1 }
        layer = [{ type = 'dense', units = 9 }, { type = 'relu' }, { type = 'dense', units = 3 }]";
    Ok(vault.train(&Train::new(Recipe::from_toml(recipe)?), "run", &ledger, options).map(drop)?)
}

fn vault() -> Result<(Vault, Key, Ledger)> {
    vault_of(Schema::from_toml(SCHEMA)?, RECORDS)
}

/// An owner can seal any bytes.
fn vault_of(schema: Schema, records: u64) -> Result<(Vault, Key, Ledger)> {
    let key = Key::generate()?;
    let ledger = Ledger::memory()?;
    let mut record = vec![0; schema.width()];
    let mut state = 1u64;
    let mut writer = Vault::create(Location::directory("vault"), &key, schema)?;
    for _ in 0..records {
        record.fill_with(|| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            (state >> 56) as u8 >> (state >> 53 & 7)
        });
        writer.push(&record)?;
    }
    let vault = writer.finish()?;
    ledger.set_budget(&vault, Budget::new(Epsilon::new(10.0)?, Delta::new(1e-4)?))?;
    Ok((vault, key, ledger))
}
