#include "nearside/values/values.hpp"

#include <fmt/format.h>

#include "nearside/base/text.hpp"
#include "nearside/codec/envelope.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::values {
namespace {

using command::Call;
using command::Kind;
using core::Client;
using core::Job;
using core::JobError;
using core::Step;

// gzip, the slowest, takes about a fifth of a millisecond for this.
constexpr std::size_t largest_on_loop = 8 << 10;

// What a rule does to one value. It can go to another thread.
struct Sealer {
  Sealer(const config::Settings& settings, std::string_view its_key) : key(its_key) {
    const config::Rule& rule = settings.rules.match(key);
    is_on = rule.has_codec();
    compression = rule.compress;
    compress_above = rule.compress_above;
    if (rule.encrypt) keys = settings.encryption.all();
  }

  std::string operator()(std::string_view value) const {
    const bool needs_envelope = is_on && (!keys.empty() || codec::is_envelope(value));
    const auto how = value.size() >= compress_above ? compression : config::Compression::none;
    if (!needs_envelope && how == config::Compression::none) return std::string(value);
    std::string stored = codec::seal(key, value, how, keys);
    return needs_envelope || stored.size() < value.size() ? std::move(stored) : std::string(value);
  }

  std::string key;
  bool is_on;
  config::Compression compression;
  std::size_t compress_above;
  codec::Keys keys;
};

using Sealers = std::vector<std::pair<std::size_t, Sealer>>;  // by the place of the value

Sealers sealers_for(const config::Settings& settings, resp::Args args) {
  const auto is = [&](std::string_view name) { return is_word(args[0], name); };
  Sealers sealers;
  if (is("mset") || is("msetnx")) {
    for (std::size_t i = 2; i < args.size(); i += 2)
      sealers.emplace_back(i, Sealer(settings, args[i - 1]));
  } else if (is("setex") || is("psetex")) {
    sealers.emplace_back(3, Sealer(settings, args[1]));
  } else if (is("set") || is("setnx") || is("getset") || is("cache.set")) {
    sealers.emplace_back(2, Sealer(settings, args[1]));
  }
  std::erase_if(sealers, [](const auto& item) { return !item.second.is_on; });
  return sealers;
}

std::string seal_request(std::string_view request, const Sealers& sealers) {
  std::vector<std::string_view> args = resp::split_request(request);
  std::deque<std::string> sealed;
  for (const auto& [place, sealer] : sealers)
    args[place] = sealed.emplace_back(sealer(args[place]));
  return resp::command(args);
}

// Whether a write replies with the value that its key had.
bool gives_value(const Call& call) {
  if (call.kind != Kind::set) return call.spec->name.starts_with("get");
  return std::ranges::any_of(call.args.subspan(3),
                             [](std::string_view arg) { return is_word(arg, "get"); });
}

// The encoded values in a reply, one for each key. None if it is an error.
std::vector<std::string_view> values_in(const core::Outcome& outcome) {
  if (outcome.command != "mget") return {outcome.reply};
  return outcome.reply.starts_with('*') ? resp::elements_of(outcome.reply)
                                        : std::vector<std::string_view>();
}

}  // namespace

Values::Values(core::Proxy& proxy)
    : proxy_(proxy),
      unreadable_(proxy.figures(), "unreadable_values", "Envelopes that did not open."),
      worker_(proxy.loop()),
      jobs_(proxy.job_tools()) {
  proxy.reads().verifier().set_decoder(std::bind_front(&Values::open_now, this));
}

core::Interests Values::interest_in(const config::Rule& rule) const {
  namespace interest = core::interest;
  return rule.has_codec() ? interest::hits | interest::reads | interest::writes | interest::other
                          : 0;
}

bool Values::acts_in_transaction(const Call& call) const {
  const config::Rules& rules = proxy_.settings().rules;
  return !core::keys_where(rules, call.keys, &config::Rule::has_codec).empty() ||
         !find_objection(rules, call).empty();
}

bool Values::needs_whole(const Call& call) const {
  return call.unfinished->known < 2 || hides_keys(call) || call.has(command::flag::reads) ||
         !sealers_for(proxy_.settings(), call.args).empty();
}

Step Values::run(Client& client, const Call& call, core::Next next) {
  const std::string_view objection = find_objection(proxy_.settings().rules, call);
  if (!objection.empty()) return proxy_.router().refuse(client, call, objection);
  if (call.kind == Kind::get || call.kind == Kind::mget) return read(client, call, next);
  return call.has(command::flag::writes) && !call.keys.empty() ? write(client, call, next)
                                                               : next(call);
}

// A hit on a value that is already plain need not wait for the client's earlier commands.
Step Values::read(Client& client, const Call& call, core::Next next) {
  if (call.kind == Kind::get && !call.options.fresh) {
    const core::Peek found = proxy_.reads().peek_value(client, call.args[1], true);
    if (found.wait) return *found.wait;
    if (found.entry != nullptr && !is_sealed(call.args[1], found.entry->value())) {
      if (const auto step = proxy_.reads().await_room(client, *found.entry, call)) return *step;
      proxy_.reads().count_hit(client, *found.entry);
      proxy_.reads().write_hit(client, *found.entry, call);
      return Step::done;
    }
  }
  return next.then(call, *this, {call.args.begin() + 1, call.args.end()});
}

Step Values::write(Client& client, const Call& call, core::Next next) {
  const auto send = [&](const Call& sealed) {
    return gives_value(call) ? next.then(sealed, *this, {std::string(call.keys[0])}) : next(sealed);
  };
  const Sealers sealers = sealers_for(proxy_.settings(), call.args);
  if (sealers.empty()) return send(call);

  std::string small;
  const std::string* request = &small;
  if (call.bytes.size() <= largest_on_loop) {
    small = seal_request(call.bytes, sealers);
  } else {
    request = jobs_.run_first(client, [&](Job& job) {
      return worker_.run(job.sleeper(),
                         std::bind_front(seal_request, std::string(call.bytes), sealers));
    });
    if (request == nullptr) return Step::wait;
    if (resp::is_error(*request))
      return proxy_.router().refuse(client, call,
                                    fmt::format("ERR nearside: {}", resp::text_of(*request)));
  }
  const auto args = resp::split_request(*request);
  return send(command::classify_as(*call.spec, args, *request));
}

net::Async<std::string> Values::seal(Job& job, std::string key, std::string value) {
  const Sealer sealer(proxy_.settings(), key);
  if (!sealer.is_on) co_return value;
  if (value.size() <= largest_on_loop) co_return sealer(value);
  std::function<std::string()> work = std::bind_front(sealer, std::move(value));
  co_return co_await worker_.run(job.sleeper(), std::move(work));
}

bool Values::is_sealed(std::string_view key, std::string_view frame) const {
  return frame.starts_with('$') && codec::is_envelope(resp::text_of(frame)) &&
         proxy_.settings().rules.match(key).has_codec();
}

net::Async<std::string> Values::open(Job& job, std::string key, std::string stored) {
  if (!codec::is_envelope(stored) || !proxy_.settings().rules.match(key).has_codec())
    co_return stored;
  const auto shared = std::make_shared<const std::string>(std::move(stored));
  const std::function<std::string()> work = [key, shared, keys = proxy_.settings().encryption.all(),
                                             largest = proxy_.settings().limits.request_size] {
    return codec::open(key, *shared, keys, largest);
  };
  const Charge stored_bytes(shared->size());
  memory::Claim claim;
  co_await job.await_memory(
      claim, std::min(codec::opened_size(*shared), proxy_.settings().limits.request_size));
  std::string plain;
  try {
    // Opening is several times faster than sealing.
    if (std::max(shared->size(), codec::opened_size(*shared)) <= 8 * largest_on_loop) {
      plain = work();
    } else {
      plain = co_await worker_.run(job.sleeper(), work);
    }
  } catch (const std::runtime_error& error) {
    ++unreadable_;
    throw JobError(fmt::format("ERR nearside: the stored value cannot be read: {}", error.what()));
  }
  cache_plain(job, key, *shared, plain);
  co_return plain;
}

// Only what fits the cache is opened, so this does not hold the loop for long.
std::optional<std::string> Values::open_now(std::string_view key, std::string_view frame) const {
  if (!is_sealed(key, frame)) return std::string(frame);
  const config::Settings& settings = proxy_.settings();
  try {
    Buffer reply;
    resp::write_bulk(reply, codec::open(key, resp::text_of(frame), settings.encryption.all(),
                                        settings.cache.max_entry_size));
    return std::string(reply.view());
  } catch (const std::runtime_error&) {
    return std::nullopt;
  }
}

void Values::cache_plain(const Job& job, const std::string& key, std::string_view stored,
                         std::string_view plain) {
  if (codec::is_envelope(plain) || plain.size() > proxy_.settings().cache.max_entry_size) return;
  cache::Store& store = proxy_.coherence().store();
  for (const upstream::Lane* lane : job.identity().lanes(job.database())) {
    const cache::Key name{lane->scope(), core::id_of_get(), key, {}};
    cache::Entry* entry = store.find(name, read_clock());
    if (entry == nullptr || resp::text_of(entry->value()) != stored) continue;
    Buffer reply;
    resp::write_bulk(reply, plain);
    entry->is_refreshing = true;  // so that it does not count as a wasted fill
    store.insert(
        name, {reply.view(), entry->filled, entry->expires(), entry->rule, false, entry->origin()});
  }
}

bool Values::is_needed_for(const core::Outcome& outcome) const {
  const auto values = values_in(outcome);
  for (std::size_t i = 0; i < std::min(values.size(), outcome.keys.size()); ++i) {
    if (is_sealed(outcome.keys[i], values[i])) return true;
  }
  return false;
}

// A value that cannot be opened fails only the command that read it.
net::Async<> Values::follow_up(Job& job, std::span<core::Outcome> outcomes) {
  for (core::Outcome& outcome : outcomes) {
    try {
      outcome.reply = co_await open_reply(job, outcome);
    } catch (const JobError& error) {
      outcome.reply = resp::error(error.what());
    }
  }
}

net::Async<std::string> Values::open_reply(Job& job, const core::Outcome& outcome) {
  const std::vector<std::string>& keys = outcome.keys;
  const auto values = values_in(outcome);
  Buffer out;
  if (outcome.command == "mget") resp::write_array(out, values.size());
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (out.size() > proxy_.settings().limits.reply_backlog)
      throw JobError("ERR nearside: the values are larger than limits.reply_backlog");
    if (out.size() > proxy_.budget().shares().largest_whole())
      throw JobError(proxy_.budget().reply_too_large());
    if (is_sealed(keys[i], values[i])) {
      const std::string plain = co_await open(job, keys[i], std::string(resp::text_of(values[i])));
      resp::write_bulk(out, plain);
    } else {
      out.append(values[i]);
    }
  }
  co_return std::string(out.view());
}

}  // namespace nearside::values
