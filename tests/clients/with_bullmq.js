const assert = require('assert/strict');
const { Queue, QueueEvents, Worker } = require('bullmq');

(async () => {
  // A Cluster needs the hash tag, with or without Nearside.
  const options = { connection: { host: '127.0.0.1', port: Number(process.argv[2]) }, prefix: '{q}' };
  const queue = new Queue('squares', options);
  const events = new QueueEvents('squares', { ...options, lastEventId: '0' });
  await events.waitUntilReady();
  const runs = [];
  const work = async (job) => {
    runs.push(job.data.n);
    if (job.data.n === 7 && job.attemptsMade === 0) throw new Error('try again');
    return job.data.n ** 2;
  };
  const workers = [1, 2].map(() => new Worker('squares', work, { ...options, concurrency: 4 }));

  const numbers = [...Array(50).keys()];
  const jobs = await queue.addBulk(numbers.map(
      (n) => ({ name: 'square', data: { n }, opts: { attempts: 2, delay: n === 3 ? 50 : 0 } })));
  assert.deepEqual(await Promise.all(jobs.map((job) => job.waitUntilFinished(events))),
                   numbers.map((n) => n ** 2));
  assert.equal(runs.length, 51);
  assert.equal(await queue.getCompletedCount(), 50);
  assert.equal((await queue.getJob(jobs[7].id)).returnvalue, 49);
  await Promise.all([...workers, events, queue].map((part) => part.close()));
})();
