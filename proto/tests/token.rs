//! Invite tokens and the addresses in them.

use fdist_proto::{BadToken, Hash, HostPort, MAX_TOKEN_BYTES, Secret, Token};
use proptest::{collection::vec, prelude::*, sample::Index};

const PINNED: &str = "fdist1_aefgizlqn52dunzugyykvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkvkqha4dqobyha4dqobyha4dqobyhxxmukgi";

#[test]
fn a_token_has_its_pinned_text() {
    let token = Token::new(vec!["depot:7460".parse().unwrap()], Hash([0xaa; 32]), Secret([7; 16]));
    assert_eq!(token.as_ref().unwrap().reveal(), PINNED);
    assert_eq!(PINNED.parse(), token);
}

#[test]
fn wrapping_and_case_do_not_matter() {
    let mangled = format!("\u{feff} {}\r\n  {}\n", &PINNED[..40], PINNED[40..].to_uppercase());
    assert_eq!(mangled.parse::<Token>().unwrap().reveal(), PINNED);
}

#[test]
fn what_is_wrong_with_a_token_is_told() {
    assert_eq!("".parse::<Token>(), Err(BadToken::Foreign));
    assert_eq!("depot:7460".parse::<Token>(), Err(BadToken::Foreign));
    assert_eq!("fdist2_whatever".parse::<Token>(), Err(BadToken::Newer(2)));
    for length in "fdist1_".len()..PINNED.len() {
        assert_eq!(PINNED[..length].parse::<Token>(), Err(BadToken::Damaged));
    }
}

#[test]
fn the_largest_token_can_be_read() {
    let longest: HostPort = format!("{}:65535", "x".repeat(253)).parse().unwrap();
    let token = Token::new(vec![longest; 100], Hash([0; 32]), Secret([0; 16])).unwrap();
    assert!(token.reveal().len() <= MAX_TOKEN_BYTES);
    assert_eq!(token.reveal().parse(), Ok(token));
}

#[test]
fn an_address_is_one_that_can_be_dialled() {
    for good in ["depot:1", "a-b.example.com.:65535", "10.0.0.5:7460", "[fd00::5]:7460"] {
        assert_eq!(good.parse::<HostPort>().unwrap().as_str(), good);
    }
    let bad =
        ["depot", ":1", "depot:0", "depot:65536", "0.0.0.0:1", "[::]:1", "fd00::5:1", "10.0.5:1"];
    for bad in bad.into_iter().chain(["http://depot:1", "a b:1", "a\u{1b}:1"]) {
        assert!(bad.parse::<HostPort>().is_err(), "{bad}");
    }
}

proptest! {
    #[test]
    fn a_token_is_read_as_it_was_written(
        hosts in vec("[a-z][a-z0-9.-]{0,40}:[1-9][0-9]{0,3}", 1..8),
        authority: [u8; 32],
        secret: [u8; 16],
    ) {
        let addresses = hosts.iter().map(|host| host.parse().unwrap()).collect();
        let token = Token::new(addresses, Hash(authority), Secret(secret)).unwrap();
        prop_assert_eq!(token.reveal().parse(), Ok(token));
    }

    #[test]
    fn a_typing_mistake_never_gives_another_token(at: Index, typed: char) {
        let mut letters: Vec<char> = PINNED.chars().collect();
        *at.get_mut(&mut letters) = typed;
        if let Ok(token) = String::from_iter(letters).parse::<Token>() {
            prop_assert_eq!(token.reveal(), PINNED);
        }
    }
}
