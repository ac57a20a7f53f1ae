//! Headless Chromium, through WebDriver.

use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use serde_json::{Value, json};

use super::{Api, Program};

pub const ENTER: &str = "\u{e007}";
const IN_FRONT: &str = "(//body[not(dialog)]|(//dialog)[last()])";
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

pub struct Browser {
    driver: Api,
    session: String,
    _program: Program,
}

impl Browser {
    pub fn start() -> Self {
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap();
        let program = Program::start(
            Command::new("chromedriver").arg(format!("--port={}", address.port())),
            address,
        );
        let mut browser = Self {
            driver: Api::new(&format!("http://{address}")),
            session: "/session".into(),
            _program: program,
        };
        let mut flags = vec![
            "--headless",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-dev-shm-usage",
            "--disable-gpu",
            "--no-proxy-server",
            "--window-size=1280,900",
        ];
        // Chromium does not start as root with its sandbox on.
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let options = json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let session = browser.command("", json!({"capabilities": {"alwaysMatch": options}}));
        browser.session = format!("/session/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    #[track_caller]
    pub fn command(&self, path: &str, body: Value) -> Value {
        let request = self.driver.request("POST", &format!("{}{path}", self.session)).json(&body);
        self.driver.try_send(request).unwrap().expect(200).json()["value"].take()
    }

    pub fn visit(&self, url: &str) {
        self.command("/url", json!({"url": url}));
    }

    /// Waits for an element, and sends it a command.
    #[track_caller]
    pub fn act_on(&self, xpath: &str, action: &str, body: Value) {
        let send = |path: String, body: &Value| {
            let request = self.driver.request("POST", &format!("{}{path}", self.session));
            Some(self.driver.try_send(request.json(body)).unwrap()).filter(|it| it.status == 200)
        };
        // The page may replace the element between the two calls.
        super::eventually(&format!("{xpath} takes a {action}"), || {
            send("/element".into(), &json!({"using": "xpath", "value": xpath})).is_some_and(
                |found| {
                    let id = found.json()["value"][ELEMENT].take();
                    send(format!("/element/{}/{action}", id.as_str().unwrap()), &body).is_some()
                },
            )
        });
    }

    #[track_caller]
    pub fn wait_for_text(&self, wanted: &str) {
        super::until(|| {
            let text = self.run("return document.body.innerText", json!([]));
            let complaint = || format!("the page lacks {wanted:?}: {text}");
            text.as_str().unwrap().contains(wanted).then_some(()).ok_or_else(complaint)
        });
    }

    /// Presses Enter on the link or button that has that text or label. An open dialog hides the rest.
    #[track_caller]
    pub fn press(&self, label: &str) {
        self.type_in(&format!("({IN_FRONT}//a|{IN_FRONT}//button)[not(@disabled)][.='{label}' or @aria-label='{label}' or bdi='{label}']"), ENTER);
    }

    #[track_caller]
    pub fn type_in(&self, xpath: &str, text: &str) {
        self.act_on(xpath, "value", json!({"text": text}));
    }

    /// Types in the control that has that label.
    #[track_caller]
    pub fn fill(&self, label: &str, text: &str) {
        self.type_in(
            &format!("{IN_FRONT}//*[@aria-label='{label}' or parent::label[text()='{label}']]"),
            text,
        );
    }

    #[track_caller]
    pub fn value_of(&self, label: &str) -> String {
        let script = "return [...document.querySelectorAll('label')].findLast(it => it.textContent.startsWith(arguments[0]))?.control.value";
        self.wait_for_text(label);
        self.run(script, json!([label])).as_str().unwrap().to_owned()
    }

    pub fn count(&self, selector: &str) -> u64 {
        self.run("return document.querySelectorAll(arguments[0]).length", json!([selector]))
            .as_u64()
            .unwrap()
    }

    #[track_caller]
    pub fn wait_for(&self, count: u64, selector: &str) {
        super::until(|| match self.count(selector) {
            found if found == count => Ok(()),
            found => Err(format!(
                "there are {found} of {selector}, not {count}: {}",
                self.run("return document.body.innerText", json!([]))
            )),
        });
    }

    #[track_caller]
    pub fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.command("/goog/cdp/execute", json!({"cmd": command, "params": parameters}))
    }

    /// Logs in to a dashboard.
    pub fn at_dashboard(url: &str) -> Self {
        let browser = Self::start();
        browser.visit(url);
        browser.fill("Token", &format!("{}{ENTER}", super::SECRET));
        browser.wait_for_text("Log out");
        browser
    }

    /// Runs the body of an async function in the page.
    #[track_caller]
    pub fn run(&self, script: &str, arguments: Value) -> Value {
        self.command(
            "/execute/sync",
            json!({"script": format!("return (async () => {{ {script} }})()"), "args": arguments}),
        )
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = self.driver.request("DELETE", &self.session).send();
    }
}
