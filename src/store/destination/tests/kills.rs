//! Kills a process at a random moment of an update, for every way of building one.

use std::{
    collections::BTreeMap,
    env,
    fs::{self, File},
    io::{BufRead, BufReader},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant, SystemTime},
};

use fdist_proto::{Payload, Release};

use crate::store::{
    destination::spare_state::EARLIER_RELEASE_STAYS,
    fixture::{
        FileTree, Fixture, Node, noise, observe, open_destination, read_tree, set_modified,
        write_tree,
    },
};

const CHILD: &str = "FDIST_TEST_CHILD";
/// So many kills must meet each way's work before it has ended.
const KILLS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    /// A pack with no base.
    Whole,
    /// A delta whose unchanged files are linked into a new tree.
    NewTree,
    /// A delta that changes the spare.
    Spare,
    /// A delta without attributes, as an older coordinator sends it.
    Version1,
    /// A delta for a copy that lacks a file.
    Repair,
    /// A delta for a single file, whose ranges are shared where the file system can.
    File,
    /// A single file that comes as it is.
    Plain,
}

/// Starts itself again as a child process, which publishes one release and then tidies up.
#[test]
fn a_kill_at_any_moment_leaves_one_whole_release_and_never_changes_the_earlier_one() {
    if let Some(dir) = env::var_os(CHILD) {
        return update(Path::new(&dir));
    }
    let packs = [Way::Whole, Way::NewTree, Way::Spare, Way::Version1, Way::Repair, Way::File];
    let ways = packs.into_iter().flat_map(|way| [(way, false), (way, true)]);
    for (way, is_streamed) in ways.chain([(Way::Plain, false)]) {
        kill_updates(way, is_streamed);
    }
}

fn kill_updates(way: Way, is_streamed: bool) {
    let mut fixture = Fixture::new();
    fixture.sends_attributes = way != Way::Version1;
    let sources = [0, 1, 2].map(|number| source(&fixture, way, number));
    let releases = sources.each_ref().map(|source| fixture.push(source));
    fixture.deliver(&releases[2]).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    // The first update is not killed, and shows how long one takes.
    let (mut kills, mut longest) = (0, None::<Duration>);
    for round in 0..50 * KILLS {
        let (source, release) = (&sources[round % 3], &releases[round % 3]);
        match way {
            Way::NewTree => drop(fixture.destination.make_room()),
            Way::Repair => fs::remove_file(fixture.published().join("0/0")).unwrap(),
            _ => {}
        }
        let base =
            fixture.base_for(release).unwrap().filter(|_| ![Way::Whole, Way::Plain].contains(&way));
        let (payload, path) = fixture.receive(release, base);
        let step = serde_json::to_vec(&(release, payload, path, is_streamed)).unwrap();
        fs::write(fixture.dir().join("step"), step).unwrap();
        let (earlier, open) = (observe(&fixture.published()), open_files(&fixture.published()));

        let (took, said) = run_child(fixture.dir(), longest.map(|it| it.mul_f64(random.f64())));
        let context = format!("{way:?}, streamed: {is_streamed}, round {round}, after {said:?}");
        let is_replaced = observe(&fixture.published()) != earlier;
        assert!(!is_replaced || read_tree(&fixture.published()) == read_tree(source), "{context}");
        for (path, file) in &open {
            let (metadata, (node, _, modified)) = (file.metadata().unwrap(), &earlier[path]);
            let mut bytes = vec![0; metadata.len() as usize];
            file.read_exact_at(&mut bytes, 0).unwrap();
            assert!(Node::File(metadata.mode() & 0o7777, bytes) == *node, "{path:?}: {context}");
            assert_eq!(metadata.modified().unwrap(), *modified, "{path:?}: {context}");
        }
        if is_replaced && source.is_dir() && said.is_empty() {
            assert!(observe(&fixture.spare()) == earlier, "{context}");
        }

        fixture.destination = open_destination(fixture.dir());
        let held = if is_replaced { release } else { &releases[(round + 2) % 3] };
        assert_eq!(fixture.base_for(release), Ok(Some(held.hash)), "{context}");
        fixture.deliver(release).unwrap();
        assert!(read_tree(&fixture.published()) == read_tree(source), "{context}");
        assert_eq!(fixture.tidy_names(), ["app"], "{context}");
        kills += usize::from(said.is_empty());
        longest = if said.len() == 2 { Some(took) } else { longest };
        if kills == KILLS {
            return;
        }
    }
    panic!("only {kills} kills met the work of {way:?}");
}

/// Returns for how long the child has worked, and which of its steps it had ended by then.
fn run_child(dir: &Path, kill_after: Option<Duration>) -> (Duration, Vec<String>) {
    let mut child = Command::new(env::current_exe().unwrap())
        .args([thread::current().name().unwrap(), "--exact", "--nocapture"])
        .env(CHILD, dir)
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().unwrap(), "started");
    let start = Instant::now();
    if let Some(delay) = kill_after {
        thread::sleep(delay);
        child.kill().unwrap();
    }
    let said = Vec::from_iter(lines);
    child.wait().unwrap();
    assert!("published\ntidied".starts_with(&said.join("\n")), "{said:?}");
    (start.elapsed(), said)
}

fn update(dir: &Path) {
    let (release, payload, path, is_streamed): (Release, Payload, PathBuf, bool) =
        serde_json::from_slice(&fs::read(dir.join("step")).unwrap()).unwrap();
    let destination = open_destination(dir);
    eprintln!("started");
    let stream =
        || destination.unpack_streaming(&release, payload.base(), File::open(&path).unwrap());
    let built = is_streamed.then(|| stream().unwrap());
    destination.publish(&release, &payload, &path, built).unwrap();
    eprintln!("published");
    assert!(destination.tidy(SystemTime::now() + EARLIER_RELEASE_STAYS, || true));
    eprintln!("tidied");
}

/// From one number to the next, some files keep everything, and others get new bytes, a new name, a
/// new mode or a new time.
fn source(fixture: &Fixture, way: Way, number: u64) -> PathBuf {
    let path = fixture.new_path();
    if [Way::File, Way::Plain].contains(&way) {
        let shared = noise(if way == Way::File { 9 } else { 9 + number }, 1_200_000);
        fs::write(&path, [shared, noise(number, 8192)].concat()).unwrap();
        return path;
    }
    let file = |index: u64| {
        let varies = |kind| if index % 12 == kind { number } else { 0 };
        let path = format!("{}/{}", index % 5, index + 1000 * varies(1));
        (path.into(), Node::File(0o644 + varies(2) as u32, noise(index + 1000 * varies(3), 2000)))
    };
    write_tree(&path, &FileTree::from_iter((0..60).map(file)));
    set_modified(&path.join("4/4"), number as i64);
    fs::hard_link(path.join("0/5"), path.join(format!("link-{number}"))).unwrap();
    path
}

/// The files of a tree, as a running program would hold them.
fn open_files(root: &Path) -> BTreeMap<PathBuf, File> {
    let files = read_tree(root).into_iter().filter(|(_, node)| matches!(node, Node::File(..)));
    let open = |path: &Path| File::open(root.join(path).components().as_path()).unwrap();
    files.map(|(path, _)| (path.clone(), open(&path))).collect()
}
