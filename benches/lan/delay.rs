//! Puts a line with delay and loss between a host and its switch.

use std::{
    process::{Child, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};

use crate::lab::{Host, Lab, wait_until};

/// The line carries frames until this is dropped.
pub struct DelayLine(Child);

impl DelayLine {
    /// `loss` is the share of frames that the line drops, each way.
    pub fn insert(lab: &Lab, host: &Host, round_trip: Duration, loss: f64) -> Result<Self> {
        let (port, switch) = (&host.name, host.link.switch);
        let (near, far) = (format!("near-{port}"), format!("far-{port}"));
        lab.switches.run(&format!(
            "ip link add name line-{port} up type bridge mcast_snooping 0
             ip tuntap add name {near} mode tap; ip link set {near} master switch{switch} up
             ip tuntap add name {far} mode tap; ip link set {far} master line-{port} up
             ip link set {port} master line-{port}"
        ))?;
        let mut python = lab.switches.command("python3");
        python.args(["-c", include_str!("delay.py"), &near, &far]).stdin(Stdio::null());
        python.args([(round_trip / 2).as_secs_f64(), loss].map(|figure| figure.to_string()));
        let line = Self(python.spawn().context("cannot start the delay line")?);
        let is_up = || Ok(lab.switches.run(&format!("ip link show {far}"))?.contains("LOWER_UP"));
        wait_until("python3 has opened the line", Duration::from_secs(60), is_up)?;
        Ok(line)
    }
}

impl Drop for DelayLine {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
