-- Two customers to try the policy with.

INSERT INTO domain (domain) VALUES ('shop.example'), ('club.example');

INSERT INTO mailbox (username, password, maildir, domain) VALUES
    ('ann@shop.example', '!', 'shop.example/ann/', 'shop.example'),
    ('bob@shop.example', '!', 'shop.example/bob/', 'shop.example'),
    ('eva@club.example', '!', 'club.example/eva/', 'club.example');

INSERT INTO alias (address, goto, domain) VALUES
    ('orders@shop.example', 'ann@shop.example', 'shop.example'),
    ('team@shop.example', 'ann@shop.example,bob@shop.example', 'shop.example');

INSERT INTO spam_level VALUES ('ann@shop.example', 3), ('shop.example', 8);

INSERT INTO plan VALUES ('suspended', 0), ('trial', 5), ('business', 1000);
INSERT INTO subscription VALUES ('shop.example', 'business'), ('eva@club.example', 'trial');

INSERT INTO dkim_selector VALUES ('club.example', '2026a');
