"""A stand-in for IMAP servers that cannot be run here, with the habits that their users report."""

import re
import socketserver
import threading

_ITEMS = re.compile(r"UID FETCH (\S+) \((.*)\)")


class Provider(socketserver.ThreadingTCPServer):
    """`folders` maps (attributes, name) to messages. A message's UID is ten times its place in its folder.

    With `limit`, a command takes that many messages at most, and a folder shows only its last `window` unless
    UIDONLY is enabled. `padding` is added to every size.
    """

    daemon_threads = True

    def __init__(self, folders, capabilities="", limit=0, window=0, padding=0):
        super().__init__(("127.0.0.1", 0), _Session)
        self.folders, self.port, self.downloads = folders, self.server_address[1], 0
        self.capabilities = f"IMAP4rev1 ENABLE {capabilities}" + f" MESSAGELIMIT={limit}" * bool(limit)
        self.limit, self.window, self.padding = limit, window, padding
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Session(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True
    uid_only = False

    def handle(self):
        self.wfile.write(b"* OK ready\r\n")
        for line in self.rfile:
            tag, _, command = line.decode().strip().partition(" ")
            self.wfile.write("".join(f"* {one}\r\n" for one in self.answer(command)).encode())
            self.wfile.write(f"{tag} OK done\r\n".encode())

    def shown(self, command):
        (messages,) = [held for (_, name), held in self.server.folders.items() if f'"{name}"' in command]
        numbered = [(10 * place, data) for place, data in enumerate(messages, 1)]
        return dict(numbered[0 if self.uid_only else -self.server.window :])

    def answer(self, command):
        server = self.server
        if command == "CAPABILITY":
            yield f"CAPABILITY {server.capabilities}"
        elif command == "ENABLE UIDONLY":
            self.uid_only = True
            yield "ENABLED UIDONLY"
        elif command.startswith("LIST"):
            yield from (f'LIST ({attributes}) "/" "{name}"' for attributes, name in server.folders)
        elif command.startswith("STATUS"):
            yield f"STATUS x (MESSAGES {len(self.shown(command))})"
        elif command.startswith("EXAMINE"):
            self.held = self.shown(command)
            yield f"{len(self.held)} EXISTS"
            yield "OK [UIDVALIDITY 1] valid"
            yield f"OK [UIDNEXT {max(self.held, default=0) + 1}] next"
        elif found := re.fullmatch(r"UID SEARCH (UID )?(\d+):(\d+)", command):
            assert found[1] or not self.uid_only
            span = range(int(found[2]), int(found[3]) + 1)
            uids = [uid for number, uid in enumerate(self.held, 1) if (uid if found[1] else number) in span]
            yield " ".join(["SEARCH", *map(str, uids[-server.limit :])])
        elif found := _ITEMS.fullmatch(command):
            yield from (self.fetched(int(uid), found[2]) for uid in found[1].split(",")[-server.limit :])

    def fetched(self, uid, items):
        data = self.held[uid].decode()
        start = f"{uid} UIDFETCH (" if self.uid_only else f"{uid // 10} FETCH (UID {uid} "
        if "BODY.PEEK[]" in items:
            self.server.downloads += 1
            return f"{start}BODY[] {{{len(data)}}}\r\n{data})"
        header = data[: data.index("\r\n\r\n") + 4]
        return (
            f'{start}FLAGS () INTERNALDATE "14-Nov-2023 22:15:00 +0000" '
            + f"X-GM-MSGID {abs(hash(data))} " * ("X-GM-MSGID" in items)
            + f"RFC822.SIZE {len(data) + self.server.padding} BODY[HEADER] {{{len(header)}}}\r\n{header})"
        )
