//! One tab of a headless Chromium, driven through its debugging pipe.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    path::Path,
    process::{Child, ChildStdout, Command, Stdio},
};

use data_encoding::BASE64;
use serde_json::{Value, json};

use super::{text, wait_until};

/// Chromium takes commands on descriptor 3 and answers on 4. It can resolve no name but loopback.
const LAUNCH: &str = "exec chromium --headless --disable-gpu --remote-debugging-pipe \
    --disable-background-networking --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' \
    --user-data-dir=\"$0\" \"$@\" 3<&0 4>&1 >/dev/null 2>&1";

pub struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
}

impl Browser {
    pub fn start(profile: &Path) -> Self {
        let mut launch = Command::new("sh");
        launch.args(["-c", LAUNCH, text(profile)]).stdin(Stdio::piped()).stdout(Stdio::piped());
        // Chromium does not start as root with its sandbox.
        launch.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let mut child = launch.spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self { child, answers, session: None };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let tab = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        browser
    }

    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
        let loaded = "document.readyState == 'complete' && location.href";
        wait_until("the page has loaded", || self.evaluate(loaded) == url);
    }

    /// Clicks the first element that the selector finds, and waits for the page that this opens.
    pub fn follow(&mut self, selector: &str) {
        self.evaluate(&format!(
            "window.isLeft = true; document.querySelector({selector:?}).click()"
        ));
        let loaded = "!window.isLeft && document.readyState == 'complete'";
        wait_until(&format!("{selector} has opened a page"), || self.evaluate(loaded) == true);
    }

    /// Checks that the page fits a phone and a desktop, and saves a picture of it on each.
    pub fn check_layout(&mut self, name: &str) {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("pictures");
        fs::create_dir_all(&folder).unwrap();
        for width in [360, 1120] {
            self.resize(width);
            let fits = self.evaluate("document.documentElement.scrollWidth <= innerWidth");
            assert_eq!(fits, true, "{name} is wider than {width} pixels");
            let height = self.evaluate("document.documentElement.scrollHeight");
            let clip = json!({ "x": 0, "y": 0, "width": width, "height": height, "scale": 1 });
            let whole = json!({ "captureBeyondViewport": true, "clip": clip });
            let picture = self.call("Page.captureScreenshot", whole)["data"].take();
            let picture = BASE64.decode(picture.as_str().unwrap().as_bytes()).unwrap();
            fs::write(folder.join(format!("{name}-{width}.png")), picture).unwrap();
        }
    }

    fn resize(&mut self, width: u32) {
        let screen =
            json!({ "width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false });
        self.call("Emulation.setDeviceMetricsOverride", screen);
    }

    pub fn shows(&mut self, words: &str) -> bool {
        self.evaluate("document.body.innerText").as_str().is_some_and(|text| text.contains(words))
    }

    pub fn evaluate(&mut self, script: &str) -> Value {
        let script = json!({ "expression": script, "returnByValue": true });
        self.call("Runtime.evaluate", script)["result"]["value"].take()
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut call = json!({ "id": 1, "method": method, "params": params });
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        write!(self.child.stdin.as_ref().unwrap(), "{call}\0").expect("chromium runs");
        let messages = (&mut self.answers).split(0).map(Result::unwrap);
        let mut messages = messages.map(|bytes| serde_json::from_slice::<Value>(&bytes).unwrap());
        messages.find(|message| message["id"] == 1).expect("chromium answers")["result"].take()
    }
}

impl Drop for Browser {
    /// Chromium exits when its pipe closes, as `wait` sees to.
    fn drop(&mut self) {
        self.child.wait().unwrap();
    }
}
