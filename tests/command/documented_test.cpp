// Holds the command table against the server, with commands that are built from its COMMAND DOCS.
// For a long run, set COMMAND_ROUNDS, and SEED.
#include "support/documented.hpp"

#include "nearside/base/text.hpp"
#include "nearside/command/call.hpp"
#include "nearside/command/table.hpp"
#include "nearside/resp/reader.hpp"

namespace nearside::test {
namespace {

unsigned from_environment(const char* name, unsigned usual) {
  const char* text = std::getenv(name);  // NOLINT(concurrency-mt-unsafe)
  return text != nullptr ? static_cast<unsigned>(parse_integer(text).value_or(usual)) : usual;
}

bool may_take_lane(const std::string& name) {
  const command::Spec* spec = command::find_spec(name);
  if (spec == nullptr) spec = command::find_spec(name.substr(0, name.find('|')));
  return spec != nullptr && (spec->flags & command::flag::dedicated) == 0;
}

struct Built {
  explicit Built(const Strings& its_words)
      : bytes(encode(its_words)),
        args(resp::split_request(bytes)),
        call(command::classify(args, bytes)) {}

  bool names(std::string_view key) const {
    for (std::size_t i = 0; i < call.keys.size(); ++i) {
      if (call.keys[i] == key) return true;
    }
    return false;
  }

  std::string bytes;
  std::vector<std::string_view> args;
  command::Call call;
};

// A connection that takes all replies to its commands, however many, and notes what is announced.
struct Tap {
  Tap(Conn its_conn, const std::string& protocol) : conn(std::move(its_conn)) {
    conn("HELLO " + protocol);
  }

  Strings send(const std::string& bytes) {
    conn.write(bytes + encode({"ECHO", "the end"}));
    Strings replies;
    for (std::string frame = conn.read(); frame != bulk("the end"); frame = conn.read()) {
      REQUIRE(frame != closed);
      if (frame[0] != '>') replies.push_back(frame);
      if (frame[0] != '>') continue;
      const std::string_view keys = resp::elements_of(frame).at(1);
      is_flushed = is_flushed || resp::is_null(keys);
      for (const std::string_view key : resp::scalars_of(keys)) announced.emplace(key);
    }
    return replies;
  }

  Strings send(const Strings& lines) {
    std::string bytes;
    for (const std::string& line : lines) bytes += encode(words(line));
    return send(bytes);
  }

  void forget() {
    announced.clear();
    is_flushed = false;
  }

  Conn conn;
  std::set<std::string> announced;
  bool is_flushed = false;
};

// By key, in one round trip.
std::map<std::string, std::string> read_all(Tap& tap, const DocumentedCommands& commands,
                                            const std::string& about_life) {
  Strings lines;
  Strings keys;
  for (const auto& [key, reads] : commands.reads()) {
    lines.insert(lines.end(), reads.begin(), reads.end());
    lines.push_back(fmt::format("{} {}", about_life, key));
    keys.resize(lines.size(), key);
  }
  const Strings replies = tap.send(lines);
  REQUIRE(replies.size() == lines.size());
  std::map<std::string, std::string> shown;
  for (std::size_t i = 0; i < keys.size(); ++i) shown[keys[i]] += printable(replies[i]);
  return shown;
}

// The order of a set's members differs from server to server.
Strings comparable(Strings replies, const DocumentedCommands::Command& command) {
  for (std::string& reply : replies) {
    if (command.key == "set" || command.name == "keys" || command.name.starts_with("sort"))
      std::ranges::sort(reply);
    reply = printable(reply);
  }
  return replies;
}

}  // namespace

TEST_CASE(
    "what the table vouches for gets one reply from the server, and each change is announced") {
  const Redis redis;
  const unsigned seed = from_environment("SEED", 1);
  DocumentedCommands commands(redis, seed, may_take_lane);
  Tap lane(redis.connect(), "3");
  Tap reader(redis.connect(), "3");
  for (Tap* tap : {&lane, &reader}) tap->conn("CLIENT TRACKING on");
  std::size_t changes = 0;

  for (unsigned round = 0; round < from_environment("COMMAND_ROUNDS", 8); ++round) {
    for (const DocumentedCommands::Command& command : commands.all()) {
      const Strings line = commands.build(command);
      const Built built(line);
      if (built.call.has(command::flag::unvouched | command::flag::dedicated |
                         command::flag::unannounced))
        continue;
      CAPTURE(seed, round, line);
      reader.send(commands.setup());
      const auto before = read_all(reader, commands, "PEXPIRETIME");
      reader.forget();

      const Strings replies = lane.send(built.bytes);
      CAPTURE(replies);
      REQUIRE(replies.size() == 1);
      CHECK(resp::may_have(replies[0], built.call.spec->replies));
      for (const auto& [key, shown] : read_all(reader, commands, "PEXPIRETIME")) {
        // docs/consistency.md lists this exception, and SWAPDB.
        if (shown == before.at(key) ||
            (command.name == "bitfield" && count_of(replies[0], "_") > 0))
          continue;
        CAPTURE(key);
        ++changes;
        CHECK((reader.is_flushed || reader.announced.contains(key)));
        CHECK((built.call.has(command::flag::opaque) ||
               (built.call.has(command::flag::writes) && built.names(key))));
      }

      if (!built.call.has(command::flag::cacheable) || resp::is_error(replies[0])) continue;
      lane.forget();
      const std::string key(built.call.keys[built.call.keys.size() - 1]);
      reader.send(encode({"SET", key, "changed"}));
      lane.send("");
      CHECK(lane.announced.contains(key));
    }
  }
  CHECK(changes > 100);
}

TEST_CASE("commands from the server's own docs get the bytes that a twin sends") {
  const std::string protocol = GENERATE("2", "3");
  Stack stack;
  const Redis twin;
  const unsigned seed = from_environment("SEED", 1) + (protocol == "2" ? 100 : 200);
  DocumentedCommands commands(twin, seed, may_take_lane);
  Tap ours(stack.nearside.connect(), protocol);
  Tap theirs(twin.connect(), protocol);

  for (unsigned round = 0; round < from_environment("COMMAND_ROUNDS", 4); ++round) {
    for (const DocumentedCommands::Command& command : commands.all()) {
      const Strings line = commands.build(command);
      const Built built(line);
      if (built.call.has(command::flag::blocks) && !built.call.has(command::flag::undescribed))
        continue;
      CAPTURE(protocol, seed, round, line);
      for (Tap* tap : {&ours, &theirs}) tap->send(commands.setup());
      read_all(ours, commands, "TYPE");

      // The second time, a read is a hit.
      for (int time = 0; time < (built.call.has(command::flag::reads) ? 2 : 1); ++time) {
        stack.client.send({"GET string", "ECHO bystander"});
        const Strings replies = ours.send(built.bytes);
        const Strings expected = theirs.send(built.bytes);
        REQUIRE(stack.client.read(2).back() == bulk("bystander"));
        REQUIRE(replies.size() == expected.size());
        if (!command.is_random)
          CHECK(comparable(replies, command) == comparable(expected, command));
      }
      if (!command.is_random)
        CHECK(read_all(ours, commands, "TYPE") == read_all(theirs, commands, "TYPE"));
    }
  }
  CHECK(stack.nearside.stat("hits") > 100);
  CHECK(stack.nearside.stat("upstream_errors") == 0);
}

}  // namespace nearside::test
