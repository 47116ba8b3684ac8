const assert = require('assert/strict');
const { once } = require('events');
const Redis = require('ioredis');

async function exercise(client) {
  assert.equal(await client.set('io:k', 'v', 'EX', 100), 'OK');
  for (let i = 0; i < 3; ++i) assert.equal(await client.get('io:k'), 'v');
  await client.hset('io:h', { a: '1', b: '2' });
  assert.deepEqual({ ...await client.hgetall('io:h') }, { a: '1', b: '2' });
  assert.deepEqual(await client.multi().set('{io}:n', 1).incr('{io}:n').exec(),
                   [[null, 'OK'], [null, 2]]);
  client.defineCommand('swap', { numberOfKeys: 1, lua: "return redis.call('GETSET', KEYS[1], 'w')" });
  assert.equal(await client.swap('io:k'), 'v');
  assert.equal(await client.get('io:k'), 'w');
  await assert.rejects(client.lpush('io:k', 1), /WRONGTYPE/);

  const other = client.duplicate();
  const popped = other.blpop('io:jobs', 0);
  await client.rpush('io:jobs', 'job');
  assert.deepEqual(await popped, ['io:jobs', 'job']);
  await other.subscribe('io:news');
  const heard = once(other, 'message');
  await client.publish('io:news', 'hello');
  assert.deepEqual(await heard, ['io:news', 'hello']);
  await Promise.all([other.quit(), client.quit()]);
}

(async () => {
  const address = { host: '127.0.0.1', port: Number(process.argv[2]) };
  await exercise(new Redis(address));
  if (process.argv[3] === 'cluster') await exercise(new Redis.Cluster([address]));
})();
