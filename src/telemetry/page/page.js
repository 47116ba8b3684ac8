// Draws status.json once a second. Whatever comes from there is set as text, never as markup.
'use strict';

const reasons = {
  cold: ['Not read lately', 'A first read always misses. Consider warm, or bloom for absent keys.'],
  invalidated: ['Changed', 'Keys are written about as often as read. Give them cache: false.'],
  expired: ['Expired', 'A TTL, max_age or not_found_ttl ends before the next read.'],
  evicted: ['Pushed out', 'The cache is too small. Raise cache.max_memory.'],
  barrier: ['Behind a write', 'The read had to follow a write, lock or script still under way.'],
  not_cacheable: ['Not cacheable', 'The command, its rule, its size or its user rules it out.'],
};

const byId = (id) => document.getElementById(id);
const say = (id, text) => { byId(id).textContent = text; };
const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
const share = (part, whole) => (whole > 0 ? part / whole : null);

const percent = (x) => (x === null ? '–' : `${(100 * x).toFixed(1)}%`);
const whole = (x) => `${Math.round(100 * x)}%`;
const count = new Intl.NumberFormat('en', {notation: 'compact', maximumFractionDigits: 1}).format;

function scaled(value, units) {
  const [size, unit] = units.findLast(([least]) => value >= least) ?? units[0];
  return `${Number((value / size).toPrecision(3))} ${unit}`;
}
const bytes = (n) => scaled(n, [[1, 'B'], [2 ** 10, 'KiB'], [2 ** 20, 'MiB'], [2 ** 30, 'GiB']]);
const time = (s) =>
  scaled(s, [[1e-6, 'µs'], [1e-3, 'ms'], [1, 's'], [60, 'min'], [3600, 'h'], [86400, 'days']]);

// Columns are [heading, class]. A cell is text, or [text, class].
function table(id, columns, rows, ifEmpty) {
  const row = (tag, cells) => {
    const line = document.createElement('tr');
    cells.forEach((cell, i) => {
      const [text, style] = Array.isArray(cell) ? cell : [cell, columns[i][1] ?? ''];
      line.append(Object.assign(document.createElement(tag), {textContent: text, className: style}));
    });
    return line;
  };
  const headings = columns.map(([text, style]) => [text, style === 'number' ? style : '']);
  const lines = rows.length > 0 ? [row('th', headings), ...rows.map((cells) => row('td', cells))]
                                : [row('td', [[ifEmpty, 'note']])];
  // Left alone when nothing has changed, so that its text can be selected.
  if (lines.map((line) => line.textContent).join('') !== byId(id).textContent)
    byId(id).replaceChildren(...lines);
}

function shape(tag, attributes, text = '') {
  const element = document.createElementNS(byId('hit-chart').namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

function gridLine(left, right, y, label) {
  return [shape('line', {x1: left, x2: right, y1: y, y2: y}),
          shape('text', {x: left - 5, y: y + 4, 'text-anchor': 'end'}, label)];
}

// A line is a list of [seconds ago, value]; a null value leaves a gap.
function chart(id, lines, low, high, label) {
  const {width, height} = byId(id).getBoundingClientRect();
  const span = Math.max(60, lines[0].length);
  const x = (ago) => width - 2 - (width - 46) * ago / span;
  const y = (value) => height - 20 - (height - 32) * (Math.max(value, low) - low) / (high - low);
  const parts = [low, (low + high) / 2, high].flatMap(
      (value) => gridLine(x(span), width, y(value), label(value)));
  parts.push(shape('text', {x: x(span), y: height - 3}, `${time(span)} ago`),
             shape('text', {x: width, y: height - 3, 'text-anchor': 'end'}, 'now'));
  lines.forEach((line, i) => {
    const steps = line.map(([ago, value], at) => {
      if (value === null) return '';
      const point = `${x(ago).toFixed(1)} ${y(value).toFixed(1)}`;
      return at > 0 && line[at - 1][1] !== null ? `L${point}` : `M${point}h0`;
    });
    parts.push(shape('path', {d: steps.join(''), class: i === 0 ? 'first' : 'second'}));
  });
  byId(id).replaceChildren(...parts);
}

// Each point is [memory, hit rate]. The second is the present size.
function drawCurve(points) {
  say('curve-note', points.length > 0 ? 'estimated' : 'too few reads to tell');
  const {width, height} = byId('curve-chart').getBoundingClientRect();
  const x = (i) => 84 + (width - 124) * i / (points.length - 1);
  const y = (rate) => height - 24 - (height - 48) * rate;
  const parts = [0, 0.5, 1].flatMap((rate) => gridLine(44, width, y(rate), whole(rate)));
  const steps = points.map(([, rate], i) => `${i === 0 ? 'M' : 'L'}${x(i)} ${y(rate)}`);
  parts.push(shape('path', {d: steps.join(''), class: 'first'}));
  points.forEach(([memory, rate], i) => {
    const centred = {x: x(i), 'text-anchor': 'middle'};
    parts.push(shape('circle', {cx: x(i), cy: y(rate), r: 4, class: i === 1 ? 'second' : 'first'}),
               shape('text', {...centred, y: y(rate) - 9, class: 'value'}, percent(rate)),
               shape('text', {...centred, y: height - 5}, i === 1 ? 'now' : bytes(memory)));
  });
  byId('curve-chart').replaceChildren(...parts);
}

function drawCharts(history) {
  const line = (value) => history.map(([ago, ...rates]) => [ago, value(...rates)]);
  const hitRate = (_, __, hits, misses, would) => share(hits + would, hits + would + misses);
  chart('hit-chart', [line(hitRate)], 0, 1, whole);
  const most = Math.max(10, ...history.flatMap(([, commands, sent]) => [commands, sent]));
  const step = 10 ** Math.floor(Math.log10(most));
  chart('request-chart', [line((commands) => commands), line((_, sent) => sent)], 0,
        step * Math.ceil(most / step), count);
  const saved = line((commands, sent) => share(commands - sent, commands));
  chart('saved-chart', [saved], saved.some(([, x]) => x < 0) ? -1 : 0, 1, whole);
}

function describeComparisons({verified, verify_mismatches: wrong}) {
  return `${count(verified)} ${verified === 1 ? 'reply' : 'replies'} compared, ` +
         `${wrong > 0 ? count(wrong) : 'none'} wrong`;
}

function judgeObserving(status, hits, misses) {
  const reads = hits + status.recent.would_hit + misses;
  const served = hits > 0 ? ` It already answers ${percent(hits / reads)}.` : '';
  return [status.verify_mismatches > 0 ? 'bad' : 'first', 'Observing.',
          `Nearside would answer ${percent(1 - misses / reads)} of reads; ` +
          `${describeComparisons(status)}.${served}`];
}

function judge(status, hits, misses) {
  const {recent} = status;
  const down = status.nodes.filter((node) => node.role === 'primary' && node.state === 'down');
  if (status.nodes.length === 0 || down.length > 0) {
    const causes = down.map((node) => `${node.address}: ${node.error}.`).join(' ');
    const stale = recent.stale > 0 ? ` ${count(recent.stale)} stale replies were served.` : '';
    return ['bad', 'Redis cannot be reached.', (causes || 'No primary is known.') + stale];
  }
  const compared = status.verified > 0 ? ` ${describeComparisons(status)}.` : '';
  if (status.alarms.length > 0)
    return ['bad', 'Something needs attention.', status.alarms.join(' ') + compared];
  if (status.rules.every((rule) => rule.mode === 'off'))
    return ['', 'The cache is off.', 'Every command goes to Redis.'];
  if (status.uncached && hits + recent.would_hit === 0)
    return ['poor', 'Forwarding without caching.', 'Redis refuses tracking; the log says why.'];
  if (hits + recent.would_hit + misses === 0)
    return ['', 'No reads in the last minute.', 'Point a Redis client at Nearside.'];
  if (recent.would_hit > 0 || status.mode === 'observe') return judgeObserving(status, hits, misses);
  const rate = hits / (hits + misses);
  const summary = `${percent(rate)} of reads are answered without Redis.${compared}`;
  if (rate >= 0.5 && misses + hits < recent.commands / 2)
    return ['poor', 'Helping a little.', `${summary} Most commands are not reads, though.`];
  if (rate >= 0.8) return ['good', 'Helping.', summary];
  const [worst] = Object.entries(recent.misses).sort((a, b) => b[1] - a[1])[0];
  const [name, advice] = reasons[worst];
  return ['poor', rate >= 0.5 ? 'Helping, with room to improve.' : 'Not helping much.',
          `${summary} The main cause of misses: ${name.toLowerCase()}. ${advice}`];
}

function showVerdict([style, headline, advice]) {
  byId('verdict').className = style;
  say('headline', headline);
  say('advice', advice);
}

function drawTables(status, misses) {
  const {recent} = status;
  table('misses', [['Reason'], ['Reads', 'number'], ['Share', 'number'], ['', 'note']],
        Object.entries(recent.misses).filter(([, n]) => n > 0).sort((a, b) => b[1] - a[1]).map(
            ([name, n]) => [reasons[name][0], count(n), percent(n / misses), reasons[name][1]]),
        'None has.');
  const ways = ['Answered here', 'Forwarded', 'Round trip to Redis'];
  table('latency', [[''], ['Count', 'number'], ['Median', 'number'], ['p99', 'number']],
        recent.latency.map(({count: n, p50, p99}, i) =>
          [ways[i], count(n), ...[p50, p99].map((s) => (n > 0 ? time(s) : '–'))]));
  table('nodes', [['Address', 'code'], ['Role'], ['State'], ['Breaker'], ['Round trip', 'number']],
        status.nodes.map((node) => [
          node.address, node.role, [node.state, node.state === 'up' ? 'good' : 'bad'],
          [node.breaker, node.breaker === 'closed' ? '' : 'bad'], time(node.round_trip)]),
        'None is known yet.');
  table('rules',
        [['Prefix', 'code'], ['Level'], ...['Reads', 'Hit rate', 'Entries', 'Memory'].map(
            (heading) => [heading, 'number'])],
        status.rules.map((rule) => [
          rule.prefix || ['any other key', ''],
          rule.mode === 'serve' ? rule.level : [rule.mode, 'poor'],
          count(rule.hits + rule.would_hit + rule.misses),
          percent(share(rule.hits + rule.would_hit, rule.hits + rule.would_hit + rule.misses)),
          count(rule.entries), bytes(rule.bytes)]));
  const used = sum(status.memory_uses.map(([, n]) => n));
  say('process', status.memory_limit > 0 ? `${bytes(used)} of ${bytes(status.memory_limit)}`
                                         : `${bytes(used)}, with no limit`);
  table('uses', [['Use'], ['Size', 'number']],
        status.memory_uses.filter(([, n]) => n > 0).sort((a, b) => b[1] - a[1]).map(
            ([use, n]) => [use.replace(/\.$/, ''), bytes(n)]));
}

// In place of a list of names, status.json may give the reason why it is hidden.
function drawNames(status) {
  const names = (id, columns, list, row, ifEmpty) => (Array.isArray(list)
      ? table(id, columns, list.map(row), ifEmpty)
      : table(id, columns, [], `Key names are hidden: ${list}.`));
  const numbers = (...headings) => headings.map((heading) => [heading, 'number']);
  names('keys', [['Key', 'code'], ...numbers('Recent reads')], status.hot_keys,
        ([key, reads]) => [key, count(reads)], 'None has been read.');
  names('big', [['Key', 'code'], ...numbers('Request', 'Reply')], status.big_keys,
        ([key, ...sizes]) => [key, ...sizes.map((n) => (n > 0 ? bytes(n) : '–'))],
        'None has been used.');
  names('prefixes', [['Prefix', 'code'], ...numbers('Reads', 'Writes', 'Hit rate')], status.prefixes,
        ({prefix, reads, writes, hits}) =>
          [prefix || ['no prefix', ''], count(reads), count(writes), percent(share(hits, reads))],
        'No key has been used.');
  table('slow', [['Command'], ['Key', 'code'], ...numbers('Here', 'Redis', 'Ago')],
        status.slow.map((slow) => [
          slow.command, slow.key ?? ['hidden', 'note'], time(slow.here), time(slow.redis),
          time(Math.max(1, slow.ago))]),
        'None has taken as long as telemetry.slow.');
}

function draw(status) {
  const {recent} = status;
  const hits = recent.hits + recent.bloom_hits;
  const misses = sum(Object.values(recent.misses));
  showVerdict(judge(status, hits, misses));
  say('about', `${status.version} · up ${time(Math.max(1, status.uptime))} · ` +
               `${status.clients} ${status.clients === 1 ? 'client' : 'clients'}`);
  say('hit-title', recent.would_hit > 0 ? 'Hit rate, if it served' : 'Hit rate');
  say('hit-rate', percent(share(hits + recent.would_hit, hits + recent.would_hit + misses)));
  say('hit-note', recent.bloom_hits > 0
      ? `${percent(recent.bloom_hits / (hits + misses))} by the bloom filter` : '');
  say('requests', count(recent.commands / recent.seconds));
  say('sent', count(recent.sent / recent.seconds));
  const saved = share(recent.commands - recent.sent, recent.commands);
  say('saved', saved !== null && saved < -1 ? 'none' : percent(saved));
  say('memory', `${bytes(status.memory)} of ${bytes(status.budget)} in use`);
  drawCharts(status.history);
  drawCurve(status.curve);
  drawTables(status, misses);
  drawNames(status);
}

let latest = null;
addEventListener('resize', () => latest && draw(latest));

async function refresh() {
  const status = await fetch('status.json', {signal: AbortSignal.timeout(5000)})
      .then((response) => response.json()).catch(() => null);
  setTimeout(refresh, 1000);
  latest = status;
  if (status) draw(status);
  else showVerdict(['bad', 'Nearside does not answer.', 'These are the last figures it gave.']);
}

refresh();
