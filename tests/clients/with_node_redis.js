const assert = require('assert/strict');
const { createClient, WatchError } = require('redis');

(async () => {
  const client = await createClient({ url: `redis://127.0.0.1:${process.argv[2]}` }).connect();
  const other = await client.duplicate().connect();
  await client.mSet({ a: '1', b: '2', c: '3' });
  for (let i = 0; i < 3; ++i) assert.deepEqual(await client.mGet(['a', 'b', 'z']), ['1', '2', null]);
  await client.zAdd('scores', [{ value: 'x', score: 1.5 }]);
  assert.deepEqual(await client.zRangeWithScores('scores', 0, -1), [{ value: 'x', score: 1.5 }]);
  const keys = new Set();
  for await (const batch of client.scanIterator()) batch.forEach((key) => keys.add(key));
  assert.deepEqual([...keys].sort(), ['a', 'b', 'c', 'scores']);

  await client.watch('a');
  await other.set('a', 'theirs');
  await assert.rejects(client.multi().set('a', 'mine').exec(), WatchError);
  assert.equal(await client.get('a'), 'theirs');

  let hear;
  const heard = new Promise((resolve) => { hear = resolve; });
  await other.subscribe('news', hear);
  await client.publish('news', 'hello');
  assert.equal(await heard, 'hello');
  await Promise.all([other.close(), client.close()]);
})();
