//! `update` swaps one whole version for another, and keeps the budget.

use super::*;

const COUNT: &str = "query v `SELECT COUNT(*) FROM visits TABLESAMPLE (5 ROWS)` --epsilon 0.5";
const UPDATE: &str = "update v --dataset new.toml --delete gone.txt";

impl Desk {
    /// A visit for `p1`, a new patient, tests for an old visit and a new one, and no more `p2`.
    fn write_changes(&self) {
        self.write("new-visits.csv", format!("{VISITS}7,p1,A,7.5\n8,new,B,8\n"));
        self.write("new-tests.csv", format!("{TESTS}8,1\n100,9\n"));
        let table = |name| format!("[[table]]\nname = '{name}'\ninput = 'new-{name}.csv'\n");
        self.write("new.toml", table("visits") + &table("tests"));
        self.write("gone.txt", "p2\r\n\r\n");
    }

    fn contents(&self) -> [Vec<String>; 3] {
        ["visits", "tests", "wards"].map(|table| self.rows("v", table))
    }

    fn spending(&self) -> [Value; 3] {
        let mut budget = self.json("budget v");
        ["budget", "spent", "jobs"].map(|name| budget[name].take())
    }
}

#[test]
fn it_adds_rows_and_persons_deletes_persons_and_keeps_the_budget() {
    let desk = Desk::with_clinic(4, "--slots 10");
    desk.write_changes();
    desk.ok(&format!("{COUNT} --name first"));
    let spending = desk.spending();
    let before = desk.json("info v");

    assert_eq!(desk.json(UPDATE)["deleted"], 1);
    let [visits, tests, wards] = desk.contents();
    let kept = ["0,p0,A,0.25", "100,p1,B,1.25", "101,p1,A,2.25", "300,p3,B,3.25"];
    assert_eq!(visits, [&kept[..], &["7,p1,A,7.5", "8,new,B,8.0"]].concat());
    assert_eq!(tests, ["0,0", "100,1", "100,9", "101,2", "300,3", "8,1"]);
    assert_eq!(wards, ["A,10", "B,20"]);

    let after = desk.json("info v");
    assert!(after["records"] == 10 && after["id"] != before["id"]);
    assert_eq!(desk.spending(), spending);
    assert!(desk.names("v").iter().all(|name| !name.starts_with("pool")));
    // The stored answer was about other data, so asking again is a new job.
    desk.ok(&format!("{COUNT} --name second"));
    assert_eq!(desk.json("budget v")["spent"]["epsilon"], 1.0);
}

#[test]
fn hidden_slots_never_grow_by_themselves_and_a_refusal_changes_nothing() {
    let desk = Desk::with_clinic(4, "--slots 4");
    desk.write_changes();
    let before = (desk.contents(), desk.names("v"));
    desk.fails("update v --dataset new.toml", 2, "5 persons, and only 4 slots; give --slots");
    desk.fails("update v visits.csv --table visits", 2, "visit");
    desk.fails("update v new-visits.csv", 2, "--table");
    desk.fails("update v", 2, "nothing to change");
    desk.write("none.csv", "ward,beds\n");
    desk.fails("update v none.csv --table wards", 2, "would replace all of a public table");
    assert_eq!((desk.contents(), desk.names("v")), before);
    assert_eq!(desk.json("update v --dataset new.toml --slots 20")["records"], 20);

    let open = Desk::with_clinic(4, "");
    open.write_changes();
    assert_eq!(open.json("update v --dataset new.toml")["records"], 5);
    assert_eq!(open.json("update v --delete gone.txt")["records"], 5);
}

#[test]
fn new_rows_of_a_deleted_person_are_left_out_with_a_warning() {
    let desk = Desk::with_clinic(4, "");
    desk.write_changes();
    desk.write("gone.txt", "p1\n");
    let told = String::from_utf8(desk.run(UPDATE).stderr).unwrap();
    assert!(told.contains("new-visits.csv: left out 1 of these rows"), "{told}");
    assert!(desk.rows("v", "visits").iter().all(|row| !row.contains("p1")));
}

#[test]
fn it_appends_to_a_vault_of_rows() {
    let desk = Desk::with_vault(3);
    desk.ok("query v `SELECT COUNT(age) FROM t` --epsilon 2");
    desk.write("more.csv", "city,id,age\nRome,3,70\n");
    assert_eq!(desk.json("update v more.csv")["records"], 4);
    assert_eq!(desk.ok("unseal v"), desk.text("people.csv") + "3,70,Rome\n");
    assert_eq!(desk.json("budget v")["spent"]["epsilon"], 2.0);
    desk.fails("update v --delete more.csv", 2, "--person");
}

#[test]
#[ignore = "needs strace; scripts/test installs it"]
fn installed_strace_kills_and_fails_an_update_at_each_operation() {
    let desk = Desk::with_clinic(30, "--slots 40");
    desk.write_changes();
    desk.ok(COUNT);
    let copy = |from: &str, to: &str| {
        let _ = fs::remove_dir_all(desk.path(to));
        assert!(desk.command("cp", &format!("-a {from} {to}")).status().unwrap().success());
    };
    // The key and the ledger are under `.local`.
    let restore = || {
        copy("v-before", "v");
        copy("local-before", ".local");
    };
    copy("v", "v-before");
    copy(".local", "local-before");
    let old = desk.contents();
    let spending = desk.spending();
    let operations = desk.operations_between(UPDATE, restore);
    desk.ok(UPDATE);
    let new = desk.contents();
    let objects = desk.names("v");

    let mut outcomes = [0, 0];
    for fault in operations.iter().flat_map(|(call, nth)| faults::faults_at(call, *nth)) {
        restore();
        let output = desk.traced(&fault, UPDATE);
        let message = String::from_utf8_lossy(&output.stderr);
        let found = desk.contents();
        assert!(found == new || (found == old && !output.status.success()), "{fault}: {message}");
        assert_eq!(desk.spending(), spending, "{fault}");
        outcomes[usize::from(found == new)] += 1;
        if found == old {
            desk.ok(UPDATE);
            assert_eq!(
                (desk.rows("v", "visits"), desk.names("v")),
                (new[0].clone(), objects.clone())
            );
        } else if output.status.code().is_some_and(|code| code != 0) {
            assert!(message.contains("repeat"), "{fault}: {message}");
        }
    }
    assert!(outcomes.iter().all(|&count| count > 3), "{outcomes:?}");
}

#[test]
fn a_new_row_corrects_a_persons_only_one() {
    let desk = Desk::new();
    let rows =
        |age| (0..40).fold("id,age\n".into(), |all: String, id| all + &format!("{id},{age}\n"));
    desk.write("old.csv", rows(1));
    desk.write("new.csv", rows(2));
    desk.ok("seal old.csv --person id --max-rows 1 --to v");
    desk.ok("update v new.csv");
    assert_eq!(desk.rows("v", "data"), sorted_rows(&rows(2)));
}
