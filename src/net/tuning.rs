//! QUIC's timers and windows, for each purpose.
//!
//! The side that accepts must choose its parameters before it learns the purpose. So it offers the
//! longest time-out and small windows, and the dialler, which knows the purpose, shortens the time-out and sends
//! the keep-alives.

use std::{sync::Arc, time::Duration};

use fdist_proto::Purpose;
use quinn::{AckFrequencyConfig, IdleTimeout, TransportConfig, VarInt};

use super::congestion::FlooredCubicFactory;

/// The longest that any connection may be silent.
pub const MAX_PATIENCE: Duration = Duration::from_secs(60);

const CONTROL_KEEP_ALIVE: Duration = Duration::from_secs(20);

/// How many streams the other side may have open on one connection.
const MAX_STREAMS: u32 = 16;

/// Bytes in flight each way on a connection that carries only messages.
const MESSAGE_WINDOW: u32 = 128 << 10;

/// Bytes in flight on a transfer: 1 Gbit/s at a round trip of 32 ms.
pub const TRANSFER_WINDOW: u32 = 4 << 20;

/// Packets that a receiver may take in before it must acknowledge them.
const PACKETS_PER_ACK: u32 = 10;

pub fn accepting(offload: bool) -> Arc<TransportConfig> {
    let mut acks = AckFrequencyConfig::default();
    acks.ack_eliciting_threshold(PACKETS_PER_ACK.into());
    let mut config = base(offload, MAX_PATIENCE);
    config.ack_frequency_config(Some(acks));
    // The side that accepts a transfer is the one that sends it.
    config.congestion_controller_factory(Arc::new(FlooredCubicFactory));
    Arc::new(config)
}

pub fn dialling(purpose: Purpose, patience: Duration, offload: bool) -> Arc<TransportConfig> {
    let mut config;
    match purpose {
        Purpose::Enrol => config = base(offload, MAX_PATIENCE),
        Purpose::Control => {
            config = base(offload, MAX_PATIENCE);
            // This allows the one stream on which the other side says that it has accepted us.
            config.max_concurrent_uni_streams(1_u32.into());
            config.keep_alive_interval(Some(CONTROL_KEEP_ALIVE));
            // Finding the path's largest packet would take more bytes than the messages do.
            config.mtu_discovery_config(None);
            // A lone packet would be acknowledged only after 25 ms, and so never show the true
            // round trip.
            let mut acks = AckFrequencyConfig::default();
            acks.ack_eliciting_threshold(0_u32.into());
            config.ack_frequency_config(Some(acks));
        }
        Purpose::Transfer => {
            let patience = patience.clamp(Duration::from_millis(100), MAX_PATIENCE);
            config = base(offload, patience);
            config
                .keep_alive_interval(Some(patience / 4))
                .initial_rtt(Duration::from_millis(20))
                .max_concurrent_bidi_streams(0_u32.into())
                .stream_receive_window(TRANSFER_WINDOW.into())
                .receive_window(TRANSFER_WINDOW.into());
        }
    }
    Arc::new(config)
}

fn base(offload: bool, idle: Duration) -> TransportConfig {
    let idle = IdleTimeout::from(VarInt::from_u32(idle.as_millis() as u32));
    let mut config = TransportConfig::default();
    config
        .max_idle_timeout(Some(idle))
        // This is long for a LAN, so that peers do not retransmit while a whole fleet reconnects.
        .initial_rtt(Duration::from_millis(100))
        .max_concurrent_bidi_streams(MAX_STREAMS.into())
        .max_concurrent_uni_streams(0_u32.into())
        .stream_receive_window(MESSAGE_WINDOW.into())
        .receive_window(MESSAGE_WINDOW.into())
        .send_window(MESSAGE_WINDOW.into())
        .datagram_receive_buffer_size(None)
        .enable_segmentation_offload(offload);
    config
}
