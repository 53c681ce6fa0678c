//! Headless Chromium, driven through the DevTools protocol on a pair of pipes.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{DEADLINE, Process, Server, wait_for};

const FLAGS: [&str; 9] = [
    "--headless",
    "--remote-debugging-pipe",
    // Its sandbox does not start as root, and it is shown only our own page.
    "--no-sandbox",
    "--disable-gpu",
    "--hide-scrollbars",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// A browser with one tab.
pub(super) struct Browser {
    _process: Process,
    requests: File,
    messages: mpsc::Receiver<Value>,
    session: Option<Value>,
    calls: u64,
    /// What the browser has said unasked.
    events: Vec<Value>,
    _dir: TempDir,
}

impl Browser {
    pub(super) fn start() -> Self {
        let dir = TempDir::new().unwrap();
        let made = Command::new("mkfifo").args(["in", "out"]).current_dir(&dir).status().unwrap();
        assert!(made.success());
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec chromium --user-data-dir=profile "$@" 3<in 4>out"#, "sh"]);
        command.args(FLAGS).current_dir(&dir).env("HOME", dir.path());
        let process = Process::spawn("Chromium", command);
        let requests = File::create(dir.path().join("in")).unwrap();
        let replies = BufReader::new(File::open(dir.path().join("out")).unwrap());
        let (sender, messages) = mpsc::channel();
        thread::spawn(move || {
            let mut replies = replies.split(0).map_while(Result::ok);
            replies.try_for_each(|reply| sender.send(serde_json::from_slice(&reply).unwrap()))
        });
        let (session, calls, events) = Default::default();
        let mut browser =
            Self { _process: process, requests, messages, session, calls, events, _dir: dir };
        let mut tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        tab["flatten"] = true.into();
        browser.session = Some(browser.call("Target.attachToTarget", tab)["sessionId"].take());
        for domain in ["Page", "Runtime", "Log", "Network"] {
            browser.call(&format!("{domain}.enable"), json!({}));
        }
        browser
    }

    #[track_caller]
    fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        self.requests.write_all(format!("{request}\0").as_bytes()).expect("Chromium runs");
        loop {
            let mut message: Value =
                self.messages.recv_timeout(DEADLINE).expect("Chromium answers");
            assert_ne!(message["method"], "Page.javascriptDialogOpening", "a name ran as a script");
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            self.events.push(message);
        }
    }

    pub(super) fn open(&mut self, server: &Server) {
        let url = format!("http://127.0.0.1:{}/", server.port() + 1000);
        self.events.clear();
        self.call("Page.navigate", json!({ "url": url }));
        wait_for("the page to load", || {
            self.call("Page.getFrameTree", json!({}));
            self.events("Page.loadEventFired").next().is_some()
        });
    }

    /// The value of a JavaScript expression.
    #[track_caller]
    pub(super) fn evaluate(&mut self, expression: &str) -> Value {
        let request = json!({ "expression": expression, "returnByValue": true });
        let mut outcome = self.call("Runtime.evaluate", request);
        assert!(outcome["exceptionDetails"].is_null(), "{expression}: {outcome}");
        outcome["result"]["value"].take()
    }

    /// Waits until a reader can see some text in the element that a selector names.
    #[track_caller]
    pub(super) fn wait_for_text(&mut self, selector: &str, text: &str) {
        let sees = format!(
            "[...document.querySelectorAll({selector:?})]\
             .some((it) => it.checkVisibility() && it.innerText.includes({}))",
            json!(text)
        );
        wait_for(&format!("{text:?} in {selector}"), || self.evaluate(&sees) == true);
    }

    /// Replaces what a field holds, and presses Enter.
    pub(super) fn enter(&mut self, selector: &str, text: &str) {
        let field = format!("document.querySelector({selector:?})");
        self.evaluate(&format!("{field}.focus(), {field}.select()"));
        self.call("Input.insertText", json!({ "text": text }));
        let key =
            json!({ "type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r" });
        self.call("Input.dispatchKeyEvent", key);
    }

    pub(super) fn emulate(&mut self, width: u32, scheme: &str) {
        let is_phone = width < 600;
        let scale = if is_phone { 2 } else { 1 };
        let device = json!({ "width": width, "height": 600, "deviceScaleFactor": scale, "mobile": is_phone });
        self.call("Emulation.setDeviceMetricsOverride", device);
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        self.call("Emulation.setEmulatedMedia", json!({ "features": features }));
    }

    /// Saves the whole page as a PNG.
    pub(super) fn photograph(&mut self, file: &Path) {
        let mut clip = self.call("Page.getLayoutMetrics", json!({}))["cssContentSize"].take();
        clip["scale"] = 1.into();
        let request = json!({ "clip": clip, "captureBeyondViewport": true });
        let picture = self.call("Page.captureScreenshot", request);
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        let mut decoder = Command::new("base64");
        decoder.arg("-d").stdin(Stdio::piped()).stdout(File::create(file).unwrap());
        let mut decoder = decoder.spawn().unwrap();
        let encoded = picture["data"].as_str().unwrap();
        decoder.stdin.take().unwrap().write_all(encoded.as_bytes()).unwrap();
        assert!(decoder.wait().unwrap().success());
    }

    /// The parameters of each event of one kind, since the page was opened.
    pub(super) fn events(&self, method: &str) -> impl Iterator<Item = &Value> {
        self.events.iter().filter(move |event| event["method"] == method).map(|it| &it["params"])
    }
}

impl Drop for Browser {
    /// Killing it would leave its own children writing to the directory.
    fn drop(&mut self) {
        _ = self.requests.write_all(b"{\"id\":0,\"method\":\"Browser.close\"}\0");
        while self.messages.recv_timeout(DEADLINE).is_ok() {}
    }
}
