"""Real FTP and SFTP servers for a folder, on the loopback address."""

import asyncio
import socket
import threading
from contextlib import contextmanager, suppress
from types import SimpleNamespace

import asyncssh
from pyftpdlib.authorizers import DummyAuthorizer
from pyftpdlib.handlers import FTPHandler
from pyftpdlib.ioloop import IOLoop
from pyftpdlib.servers import FTPServer


def _handle(sockets, **options):
    """What a test holds: `url`, storage `options`, and `hang_up`, which cuts every client off."""

    def hang_up():
        for connection in sockets:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    return SimpleNamespace(options=options, hang_up=hang_up, intercept=lambda path: None)


@contextmanager
def ftp_server(folder, password, permissions="elr"):
    """A test may replace `intercept`, to give another reply to a download or a listing."""
    sockets, done = [], threading.Event()
    handle = _handle(sockets)

    class Handler(FTPHandler):
        authorizer, auth_failed_timeout = DummyAuthorizer(), 0

        def on_connect(self):
            sockets.append(self.socket)

        def ftp_RETR(self, path):
            return self.respond(reply) if (reply := handle.intercept(path)) else super().ftp_RETR(path)

        def ftp_MLSD(self, path):
            return self.respond(reply) if (reply := handle.intercept(path)) else super().ftp_MLSD(path)

    def serve():
        while not done.is_set():
            server.ioloop.loop(0.01, blocking=False)
        server.close_all()

    Handler.authorizer.add_user("me", password, str(folder), permissions)
    server = FTPServer(("127.0.0.1", 0), Handler, IOLoop())
    handle.url = f"ftp://me:{password}@127.0.0.1:{server.address[1]}"
    (thread := threading.Thread(target=serve, daemon=True)).start()
    try:
        yield handle
    finally:
        done.set()
        thread.join()


@contextmanager
def sftp_server(folder, password):
    sockets, connections, loop = [], [], asyncio.new_event_loop()
    handle = _handle(sockets, look_for_keys=False, allow_agent=False)

    class Server(asyncssh.SSHServer):
        def connection_made(self, connection):
            connections.append(connection)
            sockets.append(connection.get_extra_info("socket"))

        def password_auth_supported(self):
            return True

        def validate_password(self, username, given):
            return given == password

    async def listen():
        return await asyncssh.listen(
            "127.0.0.1",
            0,
            server_factory=Server,
            server_host_keys=[asyncssh.generate_private_key("ssh-ed25519")],
            sftp_factory=lambda channel: asyncssh.SFTPServer(channel, chroot=bytes(folder)),
            gss_host=None,
        )

    async def stop():
        server.close()
        for connection in connections:
            connection.abort()
            await connection.wait_closed()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    server = loop.run_until_complete(listen())
    handle.url = f"sftp://me:{password}@127.0.0.1:{server.get_port()}"
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    try:
        yield handle
    finally:
        asyncio.run_coroutine_threadsafe(stop(), loop).result(60)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
