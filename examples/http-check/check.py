import json, sys
from email.utils import parseaddr
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

def check(mail):
    for field in mail["header"]:
        if field["name"].lower() == "reply-to":
            domain = parseaddr(field["value"])[1].rpartition("@")[2].lower()
            if domain != mail["from_domain"]:
                return {"hit": True, "text": f"replies go to {domain}"}
    return {"hit": False}

class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        mail = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(json.dumps(check(mail)).encode())

ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
