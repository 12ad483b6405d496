//! The coordinator's web server.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use super::{Fleet, wait_until};

impl Fleet {
    /// The address of the web server of the coordinator's latest start.
    pub fn http_address(&self) -> String {
        let address = || {
            let log = self.coordinator.log();
            Some(log.rsplit_once("serving http://")?.1.split_once('/')?.0.to_owned())
        };
        wait_until("the log names the address", || address().is_some());
        address().unwrap()
    }
}

/// The status and the body of a page.
pub fn get(address: &str, path: &str) -> (u16, String) {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
}
