-- What the policy needs besides. These are tables of their own, so that an
-- upgrade of PostfixAdmin never meets a column that it does not know.
-- An owner is a mailbox or a whole domain, in lower case.

CREATE TABLE spam_level (
    owner text    PRIMARY KEY,
    level numeric NOT NULL CHECK (level > 0)
);

CREATE TABLE plan (
    name   text    PRIMARY KEY,
    hourly integer NOT NULL CHECK (hourly >= 0) -- recipients; 0 allows no mail
);

CREATE TABLE subscription (
    owner text PRIMARY KEY,
    plan  text NOT NULL REFERENCES plan
);

CREATE TABLE dkim_selector (
    domain   text PRIMARY KEY,
    selector text NOT NULL CHECK (selector ~ '^[a-z0-9]+(-[a-z0-9]+)*$')
);
