"""An OAuth 2 server for tests. It checks what a real one would, and spends each refresh token once."""

import base64
import hashlib
import json
import secrets
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlencode

CLIENT, SCOPE, USER_CODE = "my-own-client", "mail offline", "WDJB-MJHT"


class Tokens:
    def __init__(self, user):
        self.user, self.life, self.secret, self.denies = user, 3600, None, False
        self.access, self.refresh, self.grants = set(), set(), []
        self._codes, self._polls = {}, 0

    def __enter__(self):
        tokens = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                self.send_response(302)
                self.send_header("Location", tokens.authorize(dict(parse_qsl(self.path.partition("?")[2]))))
                self.end_headers()

            def do_POST(self):
                form = dict(parse_qsl(self.rfile.read(int(self.headers["Content-Length"])).decode()))
                answer = getattr(tokens, self.path.strip("/"))(form)
                body = json.dumps(answer).encode()
                self.send_response(400 if "error" in answer else 200)
                self.send_header("Content-Type", "application/json")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def options(self, flow):
        start = ["--oauth-device-url", f"{self.url}/device"]
        start = start if flow == "device" else ["--oauth-auth-url", f"{self.url}/authorize"]
        return [
            "--oauth-client-id",
            CLIENT,
            "--oauth-scope",
            SCOPE,
            "--oauth-token-url",
            f"{self.url}/token",
            *start,
        ]

    def dovecot_settings(self, folder, mechanisms):
        """Dovecot then asks this server about each token."""
        (folder / "oauth2.conf").write_text(
            f"introspection_mode = post\nintrospection_url = {self.url}/introspect\n"
            "username_attribute = email\nactive_attribute = active\nactive_value = true\n"
        )
        passdb = (
            f"passdb {{\n driver = oauth2\n mechanisms = {mechanisms}\n args = {folder}/oauth2.conf\n}}\n"
        )
        return f"auth_mechanisms = {mechanisms}\n{passdb}"

    def introspect(self, form):
        return {"active": str(form["token"] in self.access).lower(), "email": self.user}

    def device(self, form):
        if (form["client_id"], form["scope"]) != (CLIENT, SCOPE):
            return {"error": "invalid_client", "error_description": "no such application"}
        self._polls = 0
        return {"device_code": "d", "user_code": USER_CODE, "verification_uri": self.url, "interval": 0}

    def authorize(self, query):
        assert (query["client_id"], query["scope"], query["code_challenge_method"]) == (CLIENT, SCOPE, "S256")
        self._codes[code := secrets.token_hex()] = query["code_challenge"], query["redirect_uri"]
        answer = {"error": "access_denied"} if self.denies else {"code": code}
        return f"{query['redirect_uri']}?{urlencode(answer | {'state': query['state']})}"

    def token(self, form):
        kind = form["grant_type"].rpartition(":")[2]
        if (form.get("client_id"), form.get("client_secret")) != (CLIENT, self.secret):
            return {"error": "invalid_client"}
        if kind == "device_code":
            self._polls += 1
            if self._polls < 3 or self.denies:
                return {"error": "access_denied" if self.denies else "authorization_pending"}
        elif kind == "authorization_code":
            digest = hashlib.sha256(form["code_verifier"].encode()).digest()
            challenge = base64.urlsafe_b64encode(digest).decode().rstrip("=")
            if self._codes.pop(form["code"], None) != (challenge, form["redirect_uri"]):
                return {"error": "invalid_grant"}
        elif form["refresh_token"] in self.refresh:
            self.refresh.remove(form["refresh_token"])
        else:
            return {"error": "invalid_grant", "error_description": "Token has been expired or revoked."}
        access, refresh = secrets.token_urlsafe(500), secrets.token_urlsafe()  # Microsoft's are as long.
        self.access.add(access)
        self.refresh.add(refresh)
        self.grants.append(kind)
        return {
            "access_token": access,
            "refresh_token": refresh,
            "token_type": "Bearer",
            "expires_in": self.life,
        }
