-- The catalog: a record for each release name, and one for each peer's copy of a name.

CREATE TABLE names (
    name TEXT PRIMARY KEY,
    record TEXT NOT NULL
) STRICT;

CREATE TABLE copies (
    peer TEXT NOT NULL,
    name TEXT NOT NULL,
    record TEXT NOT NULL,
    PRIMARY KEY (peer, name)
) STRICT, WITHOUT ROWID;

-- A job without a row here is open. The summary spares `fdist jobs` the counting of members.
CREATE TABLE closed_jobs (
    job INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    summary TEXT NOT NULL
) STRICT;

-- What surveys have measured, and what was learned of the coordinator's own link.
CREATE TABLE network (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    record TEXT NOT NULL
) STRICT;

DROP INDEX members_by_state;

-- The peer whose place the machine that uses the invite takes.
ALTER TABLE invites ADD COLUMN replaces TEXT;

-- While this has a row, the tables above have yet to be filled from the jobs of version 1.
CREATE TABLE pending_import (version INTEGER NOT NULL) STRICT;

INSERT INTO pending_import VALUES (1);
