// Thousands of clients write, read or subscribe at once. Prints the seconds until all have
// finished, and fails at the first reply that is not the expected one. Usage: nearside_crowd PORT
// set|get|subscribe CLIENTS ROUNDS SIZE KEYS
//
// Each client makes ROUNDS requests, one after another, over the keys that DEBUG POPULATE makes.
// Subscribers each receive ROUNDS messages, each published when all have the one before.
#include <deque>
#include <iostream>

#include <fmt/format.h>

#include "loopback.hpp"
#include "nearside/net/stream.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::bench {
namespace {

struct Plan {
  config::Address server;
  std::string work;
  std::size_t clients;
  std::size_t rounds;
  std::size_t size;
  std::size_t keys;
};

class Crowd {
 public:
  explicit Crowd(Plan plan)
      : plan_(std::move(plan)), value_(std::string(plan_.size, 'v') + "\r\n") {
    while (members_.size() < plan_.clients) members_.emplace_back(*this);
  }

  Duration run() {
    if (plan_.work == "subscribe") return publish();
    const Time began = read_clock();
    for (Member& member : members_) {
      member.rounds_left = plan_.rounds;
      send_next(member);
    }
    await_all();
    return read_clock() - began;
  }

 private:
  struct Member {
    explicit Member(Crowd& crowd)
        : stream([&crowd, this] { crowd.read(*this); }, [this] { stream.write(output); }) {
      stream.open(connect_to(crowd.loop_, crowd.plan_.server), nullptr);
    }
    net::Stream stream;
    Output output;
    std::size_t rounds_left = 0;
    std::size_t missing = 0;  // bytes of the frame that is due
    char type = 0;            // of that frame, until it begins
  };

  std::string value_head() const { return fmt::format("${}\r\n", plan_.size); }

  void expect(Member& member, std::string_view head, bool has_value) {
    member.type = head[0];
    member.missing = head.size() + (has_value ? value_.view().size() : 0);
    ++due_;
  }

  void send(Member& member, std::string_view command, std::string_view name, bool has_value) {
    Buffer& out = member.output.tail();
    resp::write_array(out, has_value ? 3 : 2);
    resp::write_bulk(out, command);
    resp::write_bulk(out, name);
    if (has_value) {
      out.append(value_head());
      member.output.append(value_);
    }
    member.stream.write(member.output);
  }

  void send_next(Member& member) {
    --member.rounds_left;
    const bool writes = plan_.work == "set";
    expect(member, writes ? "+OK\r\n" : value_head(), !writes);
    send(member, plan_.work, fmt::format("key:{}", sent_++ % plan_.keys), writes);
  }

  Duration publish() {
    for (Member& member : members_) {
      expect(member, "*3\r\n$9\r\nsubscribe\r\n$1\r\nc\r\n:1\r\n", false);
      send(member, "subscribe", "c", false);
    }
    await_all();
    Member publisher(*this);
    const Time began = read_clock();
    for (std::size_t round = 0; round < plan_.rounds; ++round) {
      for (Member& member : members_)
        expect(member, "*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n" + value_head(), true);
      expect(publisher, fmt::format(":{}\r\n", plan_.clients), false);
      send(publisher, "publish", "c", true);
      await_all();
    }
    return read_clock() - began;
  }

  void await_all() {
    while (due_ > 0) loop_.run_once();
  }

  void read(Member& member) {
    Buffer input;
    if (member.stream.read(input).ended) throw std::runtime_error(member.stream.cause());
    if (input.empty()) return;
    const char type = std::exchange(member.type, 0);
    if ((type != 0 && input.view()[0] != type) || input.size() > member.missing)
      throw std::runtime_error(std::string(input.view().substr(0, 200)));
    member.missing -= input.size();
    if (member.missing > 0) return;
    --due_;
    if (member.rounds_left > 0) send_next(member);
  }

  Plan plan_;
  SharedBytes value_;
  net::Loop loop_;
  std::deque<Member> members_;
  std::size_t sent_ = 0;
  std::size_t due_ = 0;  // frames
};

}  // namespace
}  // namespace nearside::bench

int main(int argc, char** argv) try {
  using namespace nearside::bench;
  if (argc != 7)
    throw std::runtime_error(
        "usage: nearside_crowd PORT set|get|subscribe CLIENTS ROUNDS SIZE KEYS");
  Crowd crowd({loopback(argv[1]), argv[2], std::stoul(argv[3]), std::stoul(argv[4]),
               std::stoul(argv[5]), std::stoul(argv[6])});
  fmt::print("{}\n", std::chrono::duration<double>(crowd.run()).count());
} catch (const std::exception& error) {
  std::cerr << error.what() << '\n';
  return 1;
}
