<?php
function check($actual, $expected)
{
    if ($actual !== $expected) {
        throw new Exception(var_export($actual, true) . ' is not ' . var_export($expected, true));
    }
}

$client = new RedisCluster(null, ["127.0.0.1:$argv[1]"], 30, 30);

// Each of these keys has a slot of its own.
check($client->multi()->set('a', 'x')->incr('b')->rPush('c', 'y')->get('a')->incr('b')->exec(),
      [true, 1, 1, 'x', 2]);
for ($i = 0; $i < 3; ++$i) {
    check($client->mget(['a', 'b', 'none']), ['x', '2', false]);
}
check($client->multi()->get('b')->lRange('c', 0, -1)->get('a')->exec(), ['2', ['y'], 'x']);
check($client->multi()->mset(['a' => '1', 'b' => '2'])->mget(['b', 'a'])->del('a', 'c')->exec(),
      [true, ['2', '1'], 2]);

$client->multi()->set('a', 'dropped')->set('b', 'dropped');
$client->discard();
check($client->mget(['a', 'b']), [false, '2']);
