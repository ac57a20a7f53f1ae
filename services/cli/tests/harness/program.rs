//! Another program, which is stopped with its handle.

use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

pub struct Program(Child);

impl Program {
    /// Returns once it listens at `address`.
    pub fn start(command: &mut Command, address: SocketAddr) -> Self {
        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
        let child = command.env("PATH", path).stdin(Stdio::null()).stdout(Stdio::null()).spawn();
        let mut program = Self(child.unwrap_or_else(|error| panic!("{command:?}: {error}")));
        super::eventually("a program listens", || {
            assert_eq!(program.0.try_wait().unwrap(), None, "{command:?}");
            TcpStream::connect(address).is_ok()
        });
        program
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        let _ = self.0.wait();
    }
}
