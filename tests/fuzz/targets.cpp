#include "fuzz/targets.hpp"

#include <fmt/format.h>

#include "../../src/durable/queued_write.hpp"
#include "nearside/base/hash.hpp"
#include "nearside/base/log.hpp"
#include "nearside/base/text.hpp"
#include "nearside/broker/message.hpp"
#include "nearside/coherence/lookup.hpp"
#include "nearside/command/call.hpp"
#include "nearside/command/simple_reads.hpp"
#include "nearside/config/error.hpp"
#include "nearside/config/load.hpp"
#include "nearside/invalidation/index_keys.hpp"
#include "nearside/invalidation/set_options.hpp"
#include "nearside/resp/pieces.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/reply_scanner.hpp"
#include "nearside/resp/request_scanner.hpp"
#include "nearside/resp/writer.hpp"
#include "nearside/snapshot/snapshot_file.hpp"
#include "nearside/store/write_log.hpp"
#include "nearside/upstream/invalidation.hpp"
#include "nearside/upstream/layout.hpp"
#include "support/process.hpp"

namespace nearside::test {
namespace {

using config::Compression;
using resp::Scan;

void must(bool holds, const char* what) {
  if (!holds) throw std::logic_error(what);
}

// For a parser that throws at bad input.
template <typename Refusal>
void may_refuse(const std::function<void()>& parse) {
  try {
    parse();
  } catch (const Refusal& refusal) {
    must(*refusal.what() != '\0', "a refusal names its cause");
  }
}

const TempDir& scratch() {
  static const TempDir directory;
  return directory;
}

const codec::Keys& fuzz_keys() {
  static const codec::Keys keys{std::string(32, 'k')};
  return keys;
}

// The start of the whole request, which the scanner has found incomplete, streams through.
void stream_rest(const resp::RequestScanner& scanner, std::string_view input, std::size_t start,
                 const resp::Request& whole) {
  resp::Request head;
  const resp::Unfinished unfinished = scanner.scan_head(input.substr(0, start), head);
  must(unfinished.known + unfinished.missing == whole.args.size(), "a head counts all arguments");
  command::Call call = command::classify(head.args, head.bytes);
  call.unfinished = &unfinished;
  hides_keys(call);
  resp::Request rest;
  const Scan scan = resp::RestScanner(head.consumed, unfinished.missing)
                        .scan(input.substr(head.consumed), {1 << 20, true}, rest);
  must(scan == Scan::complete && head.consumed + rest.consumed == whole.consumed,
       "a request ends in the same place when it streams through");
}

void fuzz_requests(std::string_view input) {
  const resp::RequestLimits limits{1 << 20, true, static_cast<resp::Quoting>(input.size() % 2)};
  resp::Request whole;
  if (resp::RequestScanner().scan(input, limits, whole) != Scan::complete) return;
  resp::RequestScanner scanner;
  resp::Request in_pieces;
  for (std::size_t size = 0; size < whole.consumed; size += 1 + size / 8) {
    must(scanner.scan(input.substr(0, size), limits, in_pieces) == Scan::incomplete,
         "a part of a request is incomplete");
    if (scanner.least_size() != 0) stream_rest(scanner, input, size, whole);
  }
  must(scanner.scan(input, limits, in_pieces) == Scan::complete && in_pieces.args == whole.args,
       "a request is the same in pieces");
  if (whole.args.empty()) return;
  must(whole.bytes == resp::command(whole.args), "what is forwarded is well formed");

  const command::Call call = command::classify(whole.args, whole.bytes);
  for (std::size_t i = 0; i < call.keys.size(); ++i) upstream::slot_of(call.keys[i]);
  config::Rule deferred;
  deferred.durability = config::Durability::deferred;
  const config::Rules rules(deferred);
  rules::TtlPolicy ttls(rules);
  durable::parse_writes(whole.args, 0, rules, ttls);
  if (whole.args.size() >= 3) {
    invalidation::parse_set(whole.args);
    glob_matches(whole.args[1], whole.args[2]);
  }
}

// The short way for hits must understand a command exactly as the long way does.
void fuzz_simple_reads(std::string_view input) {
  command::SimpleReads reads(input);
  for (command::SimpleRead read{}; reads.take(read); input.remove_prefix(read.size)) {
    resp::Request request;
    must(resp::RequestScanner().scan(input, {1 << 20, true}, request) == Scan::complete &&
             request.consumed == read.size,
         "a simple read is one whole request");
    const command::Call call = command::classify(request.args, request.bytes);
    must(call.spec == read.spec && call.flags == read.spec->flags && call.shape == read.spec->shape,
         "its row says all about it");
    const std::string_view key(read.key, read.key_size);
    const std::string_view variant(read.key + read.key_size + 2, read.variant_size);
    must(call.keys.size() == 1 && call.keys[0] == key && core::variant_of(call) == variant,
         "it is looked up under the same name");
  }
}

std::optional<std::string_view> first_frame(std::string_view input) {
  resp::ReplyScanner scanner;
  if (scanner.scan(input) != Scan::complete || !scanner.stray_pushes().empty()) return std::nullopt;
  return input.substr(0, scanner.size());
}

void fuzz_replies(std::string_view input) {
  resp::PieceScanner pieces;
  const std::size_t passed = pieces.skip(input);
  for (const resp::Shape shape : {resp::Shape::pairs, resp::Shape::streams}) {
    Buffer out;
    resp::PieceDowngrade(shape).write(input.substr(0, passed), out);
  }
  const auto frame = first_frame(input);
  if (!frame) return;
  resp::ReplyScanner scanner;
  for (std::size_t size = 0; size < frame->size(); size += 1 + size / 8)
    must(scanner.scan(input.substr(0, size)) == Scan::incomplete,
         "a part of a reply is incomplete");
  must(scanner.scan(input) == Scan::complete && scanner.size() == frame->size(),
       "a reply is the same in pieces");
  must(resp::Reader(input).next_value() == *frame, "the reader and the scanner agree");
  must(pieces.has_stray_push() || (pieces.is_done() && passed == frame->size()),
       "a reply ends in the same place when it streams through");

  resp::field_of(*frame, "role");
  resp::scalars_of(*frame);
  upstream::take_invalidation(*frame, [] {}, [](std::string_view) {});
  upstream::parse_redirect(*frame);
  upstream::parse_cluster_slots(*frame, {"127.0.0.1", 1});
  upstream::parse_sentinel_replicas(*frame);
  upstream::parse_settled_slots(resp::text_of(*frame));
  invalidation::Life::parse(resp::text_of(*frame));
  invalidation::key_of_companion(resp::text_of(*frame));
}

void fuzz_downgrade(std::string_view input) {
  const auto frame = first_frame(input);
  if (!frame) return;
  using enum resp::Shape;
  for (const resp::Shape shape : {plain, null_array, pairs, streams, pending}) {
    Buffer once;
    resp::downgrade(*frame, shape, once);
    must(first_frame(once.view()) == once.view(), "one reply becomes one reply");
    for (resp::Reader reader(once.view()); !reader.done();)
      must(std::string_view("+-:$*").find(reader.next().bytes[0]) < 5, "it is all RESP2");
  }
}

void fuzz_urls(std::string_view input) {
  may_refuse<config::Error>([&] { config::parse_upstream_url(input).to_string(); });
  may_refuse<config::Error>([&] { config::parse_broker_url(input).to_string(); });
  may_refuse<config::Error>([&] { config::parse_listen_address(input).to_string(); });
  may_refuse<config::Error>([&] {
    const config::HttpUrl url = config::parse_http_url(input);
    must((url.target + url.address.host).find_first_of(" \r\n") == std::string::npos,
         "a URL cannot add to a request's head");
  });
}

void fuzz_settings(std::string_view input) {
  if (input.find("_file") != std::string_view::npos) return;  // it would read files of this machine
  const auto print = [](std::string_view text) {
    config::Sources sources;
    sources.file = scratch().write("settings.yaml", std::string(text));
    return config::to_yaml(config::load(sources).settings);
  };
  may_refuse<config::Error>([&] { print(input); });
}

// A fuzzer cannot guess a checksum, so each input is also tried with the right one.
std::string with_checksum(std::string stored) {
  constexpr std::size_t trailer = 25;
  if (stored.size() < trailer) return stored;
  const std::size_t body = stored.size() - trailer;
  return stored.replace(body, 16, fmt::format("{:016x}", checksum(stored.substr(0, body))));
}

void fuzz_envelope(std::string_view input) {
  constexpr std::size_t largest = 1 << 20;
  for (const std::string& stored : {std::string(input), with_checksum(std::string(input))}) {
    may_refuse<codec::Unreadable>([&] {
      const std::size_t size = codec::open("k", stored, fuzz_keys(), largest).size();
      must(size <= largest && size == codec::opened_size(stored), "it opens to its stated size");
    });
  }
  const auto compression = static_cast<Compression>(input.size() % 4);
  must(codec::open("k", codec::seal("k", input, compression, fuzz_keys()), fuzz_keys(), largest) ==
           input,
       "what is sealed opens");
}

std::string framed(std::string_view name, std::string_view record) {
  return store::frame(codec::seal(name, record, Compression::none, {}));
}

void fuzz_log(std::string_view input) {
  may_refuse<codec::Unreadable>([&] { durable::read_record(input); });
  const std::string good = framed("write log 1", durable::done_record({1}));
  scratch().write("writes-1.v1.log", good + std::string(input));
  std::int64_t records = 0;
  may_refuse<std::runtime_error>([&] {
    const auto replay = [&](std::string_view record, store::WriteLog::Position) {
      durable::read_record(record);
      return ++records;
    };
    net::SystemDisk disk;
    const store::WriteLog log(disk, scratch().path(), 1 << 20, {}, "default", replay);
  });
  must(records > 0 && read_file(scratch().path("writes-1.v1.log")).starts_with(good),
       "damage costs no earlier record");
}

std::string snapshot_around(std::string_view record) {
  return framed("", codec::pack({1, unix_ms()})) + framed("", record) + framed("", codec::pack({}));
}

void fuzz_snapshot(std::string_view input) {
  for (const std::string& file : {std::string(input), snapshot_around(input)}) {
    may_refuse<std::runtime_error>([&] {
      net::SystemDisk disk;
      const snapshot::SnapshotReader reader(disk, scratch().write("snapshot", file), {}, 1 << 20);
      reader.scan(std::chrono::hours(1),
                  [](const snapshot::Frame&, const snapshot::SavedEntry&) {});
    });
  }
}

void fuzz_broker(std::string_view input) {
  may_refuse<broker::BadMessage>([&] {
    const broker::Message message = broker::decode(input);
    const std::vector<std::string> parts = broker::encode(message);
    must(parts.size() > 1 || broker::decode(parts.at(0)) == message, "a message survives a trip");
  });
}

std::vector<FuzzTarget> list_targets() {
  const Strings replies{"%2\r\n$4\r\nrole\r\n=7\r\ntxt:abc\r\n+n\r\n~3\r\n_\r\n#t\r\n(12\r\n",
                        "*2\r\n*2\r\n$1\r\na\r\n,1.5\r\n*2\r\n$1\r\nb\r\n,inf\r\n",
                        "%1\r\n$1\r\ns\r\n*1\r\n*2\r\n$3\r\n1-1\r\n_\r\n",
                        "|1\r\n+a\r\n:1\r\n*2\r\n!3\r\nERR\r\n$-1\r\n",
                        ">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n",
                        "*1\r\n*3\r\n:0\r\n:16383\r\n*3\r\n$3\r\n::1\r\n:7000\r\n$2\r\nid\r\n",
                        "+a 1.2.3.4:1@2 myself,master - 0 0 1 connected 0-5 7 [7->-b]\r\n",
                        "-MOVED 3999 127.0.0.1:6381\r\n",
                        "+1000 0 5 0\n\r\n"};
  const std::string write = durable::write_record(
      {1, {0, "k"}, "v", 5, false, {invalidation::tag_index("t")}, invalidation::Life{1, 2, 3, 0}});
  const std::string entry = codec::pack({"user", 0, resp::command({"GET", "k"}), "_\r\n", 0, 1});
  Strings envelopes{codec::seal("k", "secret", Compression::none, fuzz_keys())};
  for (const auto kind :
       {Compression::none, Compression::lz4, Compression::zstd, Compression::gzip})
    envelopes.push_back(codec::seal("k", std::string(300, 'a') + "tail", kind, {}));

  return {
      {"requests",
       fuzz_requests,
       {resp::command({"SET", "k", "v", "PX", "10"}), "get \"a\\x41\" 'b'\r\n", "EVAL s 2 a b c\n",
        "XREAD BLOCK 1 STREAMS a b 0 0\n", "ZUNIONSTORE d 2 a b\n",
        "CACHE.SET k v EX 5 TAG t DEPENDS d STALE 9\n", "CLIENT ID\n", "MSET [a-c]*\\? b c d\n"}},
      {"reads",
       fuzz_simple_reads,
       {resp::command({"GET", "a"}) + resp::command({"GET", "bc"}) +
            resp::command({"HGET", "h", "f"}),
        resp::command({"zrange", "z", "0", "-1", "WITHSCORES"}),
        resp::command({"GEOPOS", "g", std::string(100, 'm')}) + resp::command({"TTL", "k"})}},
      {"replies", fuzz_replies, replies},
      {"downgrade", fuzz_downgrade, replies},
      {"urls",
       fuzz_urls,
       {"rediss://u:p%40@h:1,[::1]:2/3", "redis+sentinel://a,b:2/name", "unix:///a/b", "embedded",
        "nats://u:p@h:4222", "kafka://a:1,b:2", "https://u:p@h:8/load/{key}?a=b", "[::]:6380"}},
      {"settings",
       fuzz_settings,
       {"listen: [127.0.0.1:1, 'unix:/a']\ncache: {max_memory: 1.5 GiB, max_staleness: 1m30s}\n",
        "upstream:\n  url: redis://h/1\n  pool: {min: 1, max: 2}\ntelemetry: {sample: 1%, labels: "
        "{a: b}}\n",
        "rules:\n- &a {prefix: a, bloom: {expected_keys: 10}, ttl: 5s, adaptive_ttl: true}\n"
        "- {prefix: b, loader: {url: 'http://h/{key}'}, fallback_prefix: a, compress: lz4}\n",
        std::string("\xff\xfe"
                    "a\0:\0 \0b\0",
                    10)}},
      {"envelope", fuzz_envelope, envelopes},
      {"log", fuzz_log, {write, framed("write log 1", write)}},
      {"snapshot", fuzz_snapshot, {entry, snapshot_around(entry)}},
      {"broker",
       fuzz_broker,
       {R"({"args":["a\"b",{"base64":"AP8K"},""],"db":3,"kind":"key","origin":"us","v":1})",
        R"({"args":["page:[0-9]?"],"kind":"pattern","v":1})"}}};
}

}  // namespace

std::span<const FuzzTarget> fuzz_targets() {
  static const std::vector<FuzzTarget> targets = list_targets();
  return targets;
}

}  // namespace nearside::test
