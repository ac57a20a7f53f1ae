//! Headless Chromium, through WebDriver.

use std::net::{Ipv4Addr, TcpListener};
use std::process::Command;

use serde_json::{Value, json};

use super::{Api, Program};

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
        let flags = [
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
            "--window-size=1280,900",
        ];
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
