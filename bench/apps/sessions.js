// Twenty visitors of a site with express-session. One request in twenty changes its session.
const { once } = require("events");
const http = require("http");
const { RedisStore } = require("connect-redis");
const session = require("express-session");
const { createClient } = require("redis");

async function main() {
  const [port, requests] = process.argv.slice(2).map(Number);
  const client = await createClient({ url: `redis://127.0.0.1:${port}` }).connect();
  const withSession = session({
    store: new RedisStore({ client }), secret: "bench", resave: false, saveUninitialized: false,
    cookie: { maxAge: 3600000 },
  });
  const server = http.createServer((request, response) => withSession(request, response, () => {
    if (!request.session.basket || request.url === "/add")
      request.session.basket = (request.session.basket ?? 0) + 1;
    response.end();
  })).listen(0, "127.0.0.1");
  await once(server, "listening");

  const agent = new http.Agent({ keepAlive: true });
  const cookies = Array(20).fill("");
  async function visit(count) {
    for (let i = 0; i < count; ++i) {
      const visitor = i % cookies.length;
      const [response] = await once(http.get({
        host: "127.0.0.1", port: server.address().port, agent,
        path: Math.floor(i / cookies.length) % 20 === 19 ? "/add" : "/",
        headers: { cookie: cookies[visitor] },
      }), "response");
      cookies[visitor] = response.headers["set-cookie"]?.[0].split(";")[0] ?? cookies[visitor];
      await once(response.resume(), "end");
    }
  }

  await visit(requests);
  console.log("warm");
  await once(process.stdin, "data");
  await visit(requests);
  console.log("done");
  process.exit(0);
}

main();
