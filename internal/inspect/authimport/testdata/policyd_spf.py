"""Asks the real policyd-spf, with a made-up DNS and no syslog.

Standard input is JSON: "zone" has a TXT record for each name, or "TIMEOUT", and each
of "runs" has a "conf" file and its "requests". It prints the answers of each run.
"""
import copy
import io
import json
import sys
import syslog

syslog.openlog = syslog.syslog = lambda *args: None

import spf
from spf_engine import policyd_spf, policydspfsupp

job = json.load(sys.stdin)


def lookup(name, qtype, *args, **kwargs):
    record = job["zone"].get(name)
    if record == "TIMEOUT":
        raise spf.TempError("DNS timeout")
    return [((name, "TXT"), [record.encode()])] if record and qtype == "TXT" else []


spf.DNSLookup = lookup
policydspfsupp._setExceptHook = lambda: None
defaults, out, answers = policydspfsupp.defaultConfigData, sys.stdout, []
for run in job["runs"]:
    policydspfsupp.defaultConfigData = copy.deepcopy(defaults)  # which it writes into
    sys.argv = ["policyd-spf", run["conf"]]
    sys.stdin, sys.stdout = io.TextIOWrapper(io.BytesIO(run["requests"].encode())), io.StringIO()
    policyd_spf.main()
    answers.append(sys.stdout.getvalue().split("\n\n")[:-1])
json.dump(answers, out)
