-- The tables that every run has. Each stage makes its own; store/tables.py describes them.

CREATE TABLE meta (key VARCHAR PRIMARY KEY, value VARCHAR NOT NULL);

CREATE TABLE notes (
    stage VARCHAR NOT NULL,
    outcome VARCHAR,
    target VARCHAR,
    method VARCHAR,
    text VARCHAR NOT NULL,
    patients BIGINT,
    warning BOOLEAN NOT NULL,
    code VARCHAR NOT NULL
);
