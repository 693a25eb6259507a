-- Domains, mailboxes and aliases, with the table and column names that
-- PostfixAdmin uses. If you run PostfixAdmin, you have these already.

CREATE TABLE domain (
    domain   text    PRIMARY KEY,
    backupmx boolean NOT NULL DEFAULT false,
    active   boolean NOT NULL DEFAULT true
);

CREATE TABLE mailbox (
    username text    PRIMARY KEY, -- the address, which is also the login
    password text    NOT NULL,    -- a hash, for the IMAP server
    maildir  text    NOT NULL,
    domain   text    NOT NULL REFERENCES domain,
    active   boolean NOT NULL DEFAULT true
);

CREATE TABLE alias (
    address text    PRIMARY KEY, -- or @domain, for a catch-all
    goto    text    NOT NULL,    -- addresses, with commas between them
    domain  text    NOT NULL REFERENCES domain,
    active  boolean NOT NULL DEFAULT true
);
