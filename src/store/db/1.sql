-- A `record` is the JSON of the Rust type. The other columns repeat what queries need of it.

CREATE TABLE invites (
    secret_hash TEXT PRIMARY KEY,
    uses_left INTEGER NOT NULL CHECK (uses_left >= 0),
    expires_micros INTEGER NOT NULL,
    groups TEXT NOT NULL
) STRICT;

CREATE TABLE peers (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    revoked INTEGER NOT NULL,
    record TEXT NOT NULL
) STRICT;

CREATE INDEX peers_by_name ON peers (name);

CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    state TEXT NOT NULL,
    record TEXT NOT NULL
) STRICT;

CREATE TABLE members (
    job INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    peer TEXT NOT NULL,
    state TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (job, peer)
) STRICT;

CREATE INDEX members_by_state ON members (job, state);
