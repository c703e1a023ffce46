//! The ledger's format, as the steps from an empty database to the current version.
//!
//! A new ledger takes every step, and an old one those that it lacks, so the two cannot differ. To
//! change the format, add a step. Never edit one that has been released.

use rusqlite::{Connection, TransactionBehavior};
use veildraw_dp::{Amount, Charge};

use super::checksum;
use super::fault::Fault;

/// A step may also compute, so it is a function and not only SQL.
type Migration = fn(&Connection) -> Result<(), Fault>;

/// The format's version is the count of these.
const MIGRATIONS: &[Migration] = &[
    |empty| Ok(empty.execute_batch(include_str!("version-1.sql"))?),
    to_version_2,
    |ledger| Ok(ledger.execute_batch(include_str!("version-3.sql"))?),
];

/// "VDLG".
const APPLICATION: i64 = 0x5644_4c47;

/// Makes a ledger of an empty database.
pub(super) fn lay_out(connection: &mut Connection) -> Result<(), Fault> {
    let transaction = connection.transaction()?;
    transaction.pragma_update(None, "application_id", APPLICATION)?;
    apply(&transaction, MIGRATIONS, 0)?;
    Ok(transaction.commit()?)
}

/// Checks a ledger, and brings it to the current version.
pub(super) fn upgrade(connection: &mut Connection) -> Result<(), Fault> {
    upgrade_with(connection, MIGRATIONS)
}

/// Refuses a ledger that is damaged, or of any version but the current one.
pub(super) fn check_current(connection: &Connection) -> Result<(), Fault> {
    Fault::unless(checked_version(connection, MIGRATIONS)? == MIGRATIONS.len())
}

/// All steps share one transaction, so a crash leaves the old version or the new one, whole.
fn upgrade_with(connection: &mut Connection, migrations: &[Migration]) -> Result<(), Fault> {
    let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
    checksum::check_file(&transaction)?;
    let version = checked_version(&transaction, migrations)?;
    if version < migrations.len() {
        apply(&transaction, migrations, version)?;
    }
    Ok(transaction.commit()?)
}

fn apply(connection: &Connection, migrations: &[Migration], from: usize) -> Result<(), Fault> {
    migrations[from..].iter().try_for_each(|step| step(connection))?;
    connection.pragma_update(None, "user_version", migrations.len() as i64)?;
    // A statement from before a step would report the old count of columns to the checksum.
    connection.flush_prepared_statement_cache();
    checksum::write_state(connection)
}

fn checked_version(connection: &Connection, known: &[Migration]) -> Result<usize, Fault> {
    let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i64>(0));
    let version = pragma("user_version")?;
    // The version is written twice, so that damage to it is not taken for a later format.
    let stated = checksum::stated_version(connection)?.unwrap_or(1);
    Fault::unless(pragma("application_id")? == APPLICATION && version == stated && version > 0)?;
    if version > known.len() as i64 {
        return Err(Fault::Newer(version));
    }
    if version > 1 {
        checksum::check_state(connection)?;
    }
    Ok(version as usize)
}

/// Version 1 has no checksums. Before it gets them, each account has to agree with its jobs.
fn to_version_2(ledger: &Connection) -> Result<(), Fault> {
    ledger.execute_batch(include_str!("version-2.sql"))?;
    let amount = |text: String| text.parse::<Amount>().map_err(|_| Fault::Damaged);
    let mut jobs = ledger.prepare("SELECT loss FROM jobs WHERE account = ?")?;
    let mut accounts = ledger.prepare("SELECT id, spent_loss, jobs FROM accounts")?;
    for account in accounts.query_map([], |row| <(i64, String, i64)>::try_from(row))? {
        let (id, spent, count) = account?;
        let mut total = Charge::default();
        let mut listed = 0;
        for loss in jobs.query_map([id], |row| row.get(0))? {
            total = total.plus(&Charge { loss: amount(loss?)?, delta: Amount::default() });
            listed += 1;
        }
        Fault::unless(total.loss == amount(spent)? && listed == count)?;
        checksum::write_rows(ledger, "jobs", "account", id)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tempfile::NamedTempFile;

    use super::*;

    const ADDS_A_COLUMN: Migration =
        |ledger| Ok(ledger.execute_batch("ALTER TABLE accounts ADD note TEXT")?);
    const FAILS: Migration =
        |ledger| Ok(ledger.execute_batch("DELETE FROM jobs; DROP TABLE missing")?);

    fn released_ledger() -> (NamedTempFile, Connection) {
        let copy = NamedTempFile::new().unwrap();
        std::fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/golden/ledger-v1"), &copy)
            .unwrap();
        let connection = Connection::open(&copy).unwrap();
        (copy, connection)
    }

    fn texts(connection: &Connection, query: &str) -> Vec<String> {
        let mut select = connection.prepare(query).unwrap();
        select.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
    }

    #[test]
    fn a_released_ledger_upgrades_to_the_layout_of_a_new_one() {
        let (_file, mut old) = released_ledger();
        let mut new = Connection::open_in_memory().unwrap();
        assert!(upgrade(&mut old).is_ok() && lay_out(&mut new).is_ok());
        let layout = "SELECT sql FROM sqlite_schema WHERE sql NOT NULL ORDER BY name";
        assert_eq!(texts(&old, layout), texts(&new, layout));
    }

    #[test]
    fn a_step_runs_once_keeps_the_spending_and_shuts_out_older_readers() {
        let (_file, mut ledger) = released_ledger();
        let spent = texts(&ledger, "SELECT spent_loss FROM accounts");
        let later = [MIGRATIONS, &[ADDS_A_COLUMN]].concat();
        for _ in 0..2 {
            assert!(upgrade_with(&mut ledger, &later).is_ok());
        }
        assert_eq!(texts(&ledger, "SELECT spent_loss FROM accounts WHERE note IS NULL"), spent);
        assert!(matches!(check_current(&ledger), Err(Fault::Newer(_))));
        assert!(matches!(upgrade(&mut ledger), Err(Fault::Newer(_))));
    }

    #[test]
    fn a_released_ledger_whose_spending_disagrees_with_its_jobs_is_damaged() {
        let (_file, mut ledger) = released_ledger();
        ledger.execute("UPDATE accounts SET spent_loss = '0.0001'", []).unwrap();
        assert!(matches!(upgrade(&mut ledger), Err(Fault::Damaged)));
    }

    #[test]
    fn a_step_that_fails_leaves_the_file_as_it_was() {
        let (file, mut ledger) = released_ledger();
        let before = std::fs::read(&file).unwrap();
        assert!(
            upgrade_with(&mut ledger, &[MIGRATIONS, &[ADDS_A_COLUMN, FAILS]].concat()).is_err()
        );
        assert_eq!(std::fs::read(&file).unwrap(), before);
    }
}
