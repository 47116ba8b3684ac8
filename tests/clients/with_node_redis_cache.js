const assert = require('assert/strict');
const { setTimeout: pause } = require('timers/promises');
const { BasicClientSideCache, createClient } = require('redis');

async function until(condition) {
  const deadline = Date.now() + 30000;
  while (!await condition()) {
    assert.ok(Date.now() < deadline, `never true: ${condition}`);
    await pause(5);
  }
}

(async () => {
  const url = `redis://127.0.0.1:${process.argv[2]}`;
  const cache = new BasicClientSideCache();
  const client = await createClient({ url, RESP: 3, clientSideCache: cache }).connect();
  const writer = await createClient({ url }).connect();
  const isServedLocally = async (read, expected) => {
    const hits = cache.stats().hitCount;
    assert.deepEqual(await read(), expected);
    return cache.stats().hitCount > hits;
  };

  // On a Cluster of three shards, each has one of these.
  const keys = ['a', 'b', 'c'];
  for (const key of keys) {
    await writer.set(key, 'old');
    await until(() => isServedLocally(() => client.get(key), 'old'));
    await writer.set(key, 'new');
    await until(async () => await client.get(key) === 'new');
  }

  await until(() => isServedLocally(() => client.mGet(keys), ['new', 'new', 'new']));
  await writer.del('c');
  await until(async () => (await client.mGet(keys))[2] === null);
  await Promise.all([writer.close(), client.close()]);
})();
