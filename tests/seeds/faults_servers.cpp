// Faults of Redis itself. Each finds the servers calm, and leaves them so.
#include <fmt/format.h>

#include "nearside/resp/reader.hpp"
#include "seeds/faults.hpp"

namespace nearside::seeds::fault {
namespace {

using namespace std::chrono_literals;

std::size_t some_shard(const Strike& strike) {
  return strike.random.below(strike.run.servers->shards().size());
}

bool on_some_primary(const Strike& strike, Trouble trouble,
                     const std::function<void(Node&)>& harm) {
  Spell& spell = strike.run.begin_spell(trouble);
  harm(*strike.run.servers->shards()[some_shard(strike)].primary);
  strike.run.servers->await_calm();
  end_spell(strike.run, spell);
  sim::sleep_for(strike.random.spread(10ms, 300ms));
  return true;
}

void expect_ok(const std::string& reply) {
  if (!reply.starts_with('+')) throw std::runtime_error("a server told the simulator: " + reply);
}

void change_user(Run& run, const Strings& command) {
  for (Node& node : run.servers->nodes()) {
    expect_ok(node(command));
    expect_ok(node({"ACL", "SAVE"}));
  }
}

// Through a sidecar only where its outcome cannot be unknown.
void let_read_only(const Strike& strike, const std::string& guest, const std::string& family) {
  Run& run = strike.run;
  const Strings command{"ACL", "SETUSER", guest, "resetkeys", '~' + family + ":*"};
  Event event{directly, sim::now(), {}};
  if (run.plan.is_gentle && strike.random.one_in(2)) {
    event.via = run.pods[strike.sidecar].via();
    expect_ok(Peer("admin", run.pods[strike.sidecar].address()).call(command));
  }
  change_user(run, command);
  event.ended = sim::now();
  for (const char* each : {"hot", "warm", "rare"})
    run.history.rights.push_back({event, guest, each, each == family});
  run.remark(fmt::format("{} may now read only {}:*", guest, family));
}

// Redis replicates in the background, so a failover can lose the writes of its last moments.
Spell& begin_loss(Run& run, std::size_t shard) {
  Spell& spell = run.begin_spell(Trouble::loss);
  spell.from -= 50ms;
  for (upstream::Slot slot = 0; slot < upstream::slot_count; ++slot)
    spell.slots.push_back(run.servers->shard_of(slot) == shard);
  return spell;
}

bool may_promote(const Strike& strike, Node& replica) {
  return !strike.run.plan.is_cluster() || !std::exchange(replica.has_won_election, true);
}

void hold_replication(const Servers::Shard& shard) {
  for (const auto& link : sim::world().network().links()) {
    if (link->end(sim::Link::caller).host() == shard.replica->process().name() &&
        link->end(sim::Link::callee).address() == shard.primary->address())
      link->go_silent();
  }
}

}  // namespace

bool pause(const Strike& strike) {
  return on_some_primary(strike, Trouble::slowness, [&](Node& node) {
    // Some outlast upstream.timeout, but none so long that the sentinels would fail over.
    const Duration timeout = strike.run.plan.timeout;
    const Duration length = timeout <= 2s && strike.random.one_in(5)
                                ? timeout + strike.random.spread(50ms, 500ms)
                                : strike.random.spread(5ms, 1500ms);
    expect_ok(node({"CLIENT", "PAUSE", std::to_string(length / 1ms),
                    strike.random.pick({"WRITE", "WRITE", "ALL"})}));
    sim::sleep_for(length + 100ms);
  });
}

bool freeze_server(const Strike& strike) {
  return on_some_primary(strike, Trouble::slowness, [&](Node& node) {
    node.process().freeze();
    sim::sleep_for(strike.random.spread(5ms, 1200ms));
    node.process().thaw();
  });
}

// Some rights are granted only for a moment.
bool change_rights(const Strike& strike) {
  const std::string guest(guests.at(strike.random.below(guests.size())));
  const bool is_brief = strike.random.one_in(3);
  let_read_only(strike, guest, strike.random.pick({"hot", "warm", "rare"}));
  if (is_brief) {
    sim::sleep_for(strike.random.spread(50ms, 500ms));
    let_read_only(strike, guest, "hot");
  }
  sim::sleep_for(strike.random.spread(is_brief ? 1500ms : 10ms, 3s));
  return true;
}

bool change_password(const Strike& strike) {
  return on_some_primary(strike, Trouble::slowness, [&](Node& /*any*/) {
    const std::string guest(guests.at(strike.random.below(guests.size())));
    const std::string password = strike.run.history.new_id();
    strike.run.board.passwords_settled = never;
    change_user(strike.run, {"ACL", "SETUSER", guest, "resetpass", '>' + password});
    strike.run.board.passwords[guest] = password;
    strike.run.board.passwords_settled = sim::now();
  });
}

bool forget_scripts(const Strike& strike) {
  return on_some_primary(strike, Trouble::slowness,
                         [](Node& node) { expect_ok(node({"SCRIPT", "FLUSH"})); });
}

// Key by key, in the steps that redis-cli takes.
bool move_slot(const Strike& strike) {
  Servers& servers = *strike.run.servers;
  const std::string some_key = key_of("any", some_tag(strike.random), 0);
  const upstream::Slot slot = upstream::slot_of(some_key);
  const std::string number = std::to_string(slot);
  const std::size_t heir = (servers.shard_of(slot) + strike.random.between(1, 2)) % 3;
  // If a node imported a slot again so soon, an ASKING that was held up would mislead any client.
  if (!servers.note_import(slot, heir)) return false;
  Node& from = *servers.shards()[servers.shard_of(slot)].primary;
  Node& to = *servers.shards()[heir].primary;
  const Duration longest_pause = strike.random.spread(1ms, 200ms);
  const auto step = [&](Node& node, const Strings& command) {
    expect_ok(node(command));
    sim::sleep_for(strike.random.spread(100us, longest_pause));
  };
  strike.run.remark(fmt::format("slot {} moves from port {} to {}", slot, from.port(), to.port()));
  Spell& spell = strike.run.begin_spell(Trouble::refusals);
  step(to, {"CLUSTER", "SETSLOT", number, "IMPORTING", from.id()});
  step(from, {"CLUSTER", "SETSLOT", number, "MIGRATING", to.id()});
  sim::sleep_for(strike.random.spread(10ms, 300ms));
  for (;;) {
    const std::string keys =
        from({"CLUSTER", "GETKEYSINSLOT", number, std::to_string(strike.random.spread(1, 30))});
    Strings command{"MIGRATE", "127.0.0.1", to.port(), "", "0", "60000", "KEYS"};
    for (const std::string_view key : resp::scalars_of(keys)) command.emplace_back(key);
    if (command.back() == "KEYS") break;
    step(from, command);
  }
  step(to, {"CLUSTER", "SETSLOT", number, "NODE", to.id()});
  servers.note_move(slot, heir);
  for (const Servers::Shard& shard : servers.shards()) {
    if (shard.primary != &to) step(*shard.primary, {"CLUSTER", "SETSLOT", number, "NODE", to.id()});
  }
  // A node that has not heard of it yet could win the slot back in a failover.
  await("the nodes to agree on a slot", [&] {
    return std::ranges::all_of(servers.nodes(), [&](Node& node) {
      const auto redirect = upstream::parse_redirect(node({"TYPE", some_key}));
      return &node == &to || (redirect && redirect->address == to.address());
    });
  });
  end_spell(strike.run, spell);
  servers.await_calm();
  return true;
}

bool busy_script(const Strike& strike) {
  return on_some_primary(strike, Trouble::errors, [&](Node& node) {
    Peer busy("admin", node.address());
    node.process().set_pace(1ms);
    busy.write(encode({"EVAL", "while true do end", "0"}), never);
    await("a script to be busy", [&] { return node({"ECHO", ""}).starts_with("-BUSY"); });
    sim::sleep_for(strike.random.spread(10ms, 300ms));
    node({"SCRIPT", "KILL"});
    busy.read(sim::now() + 10s);
    node.process().set_pace({});
  });
}

bool loading(const Strike& strike) {
  return on_some_primary(strike, Trouble::errors, [&](Node& node) {
    const std::int64_t keys = 1 + resp::integer_of(node({"DBSIZE"})).value_or(0);
    const Duration delay = strike.random.spread(20ms, 800ms) / keys;
    expect_ok(node({"CONFIG", "SET", "key-load-delay", std::to_string(delay / 1us)}));
    expect_ok(node({"DEBUG", "RELOAD"}));
    expect_ok(node({"CONFIG", "SET", "key-load-delay", "0"}));
  });
}

bool kill_clients(const Strike& strike) {
  return on_some_primary(strike, Trouble::errors, [&](Node& node) {
    node(strike.random.pick<Strings>(
        {{"CLIENT", "KILL", "TYPE", "normal"}, {"CLIENT", "KILL", "USER", "ann"}}));
  });
}

// It saves all that it has, so nothing is lost.
bool restart_server(const Strike& strike) {
  return on_some_primary(strike, Trouble::errors, [&](Node& node) {
    node({"SHUTDOWN", "SAVE"});
    await("a server to stop", [&] { return !node.is_running(); });
    sim::sleep_for(strike.random.spread(10ms, 1s));
    node.start({"--key-load-delay", std::to_string(strike.random.spread(1, 1000))});
  });
}

// Its replica lags, so that Redis does lose writes.
bool kill_primary(const Strike& strike) {
  Servers& servers = *strike.run.servers;
  const std::size_t index = some_shard(strike);
  const Servers::Shard shard = servers.shards()[index];
  if (!may_promote(strike, *shard.replica)) return false;
  Spell& errors = strike.run.begin_spell(Trouble::errors);
  Spell& loss = begin_loss(strike.run, index);
  hold_replication(shard);
  sim::sleep_for(strike.random.spread(1ms, 100ms));
  shard.primary->process().signal(SIGKILL);
  loss.until = sim::now() + strike.run.plan.max_staleness;
  if (strike.run.plan.topology == Topology::one_server) {
    sim::sleep_for(strike.random.spread(10ms, 1s));
    expect_ok((*shard.replica)({"REPLICAOF", "NO", "ONE"}));
    servers.lead_to(*shard.replica);
  }
  await("a failover", [&] { return shard.replica->reports("role:master"); });
  std::swap(servers.shards()[index].primary, servers.shards()[index].replica);
  shard.primary->start(strike.run.plan.is_cluster()
                           ? Strings()
                           : Strings{"--replicaof", "127.0.0.1", shard.replica->port()});
  servers.await_calm();
  end_spell(strike.run, errors);
  return true;
}

// The old primary lives on. Only under Sentinel does it take writes meanwhile, which are lost.
bool fail_over(const Strike& strike) {
  Servers& servers = *strike.run.servers;
  const Topology topology = strike.run.plan.topology;
  const Servers::Shard shard = servers.shards()[some_shard(strike)];
  if (!may_promote(strike, *shard.replica)) return false;
  Spell& errors = strike.run.begin_spell(Trouble::errors);
  Spell* loss = topology == Topology::sentinel ? &begin_loss(strike.run, 0) : nullptr;
  if (topology == Topology::one_server) {
    expect_ok((*shard.primary)({"FAILOVER"}));
  } else if (topology == Topology::sentinel) {
    await("a sentinel to begin",
          [&] { return servers.sentinels()[0]({"SENTINEL", "FAILOVER", "main"}) == ok; });
  } else {
    // A primary ignores it until it knows the replica as its own.
    await("a replica to take over", [&] {
      (*shard.replica)({"CLUSTER", "FAILOVER"});
      sim::sleep_for(50ms);
      return shard.replica->reports("role:master");
    });
  }
  await("a failover", [&] { return shard.replica->reports("role:master"); });
  servers.lead_to(*shard.replica);
  await("the old primary to follow", [&] { return shard.primary->reports("role:slave"); });
  servers.await_calm();
  if (loss != nullptr) loss->until = sim::now() + strike.run.plan.max_staleness;
  end_spell(strike.run, errors);
  return true;
}

}  // namespace nearside::seeds::fault
