#include "nearside/proxy/values.hpp"

#include <fmt/format.h>

#include "lookup.hpp"
#include "nearside/base/text.hpp"
#include "nearside/codec/envelope.hpp"
#include "nearside/proxy/dispatch.hpp"
#include "nearside/proxy/local_answers.hpp"
#include "nearside/resp/reader.hpp"
#include "nearside/resp/writer.hpp"

namespace nearside::proxy {
namespace {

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

}  // namespace

Values::Values(Proxy& proxy) : proxy_(proxy), worker_(proxy.loop), jobs_(proxy) {}

Step Values::with_sealed(Client& client, const command::Call& call,
                         const std::function<Step(const command::Call&)>& next) {
  const Sealers sealers = proxy_.has_codecs ? sealers_for(proxy_.settings, call.args) : Sealers();
  if (sealers.empty()) return next(call);
  std::string small;
  const std::string* request = &small;
  if (call.bytes.size() <= largest_on_loop) {
    small = seal_request(call.bytes, sealers);
  } else {
    request = jobs_.run_first(client, [&](Agent& agent) {
      return worker_.run(agent.sleeper(),
                         std::bind_front(seal_request, std::string(call.bytes), sealers));
    });
    if (request == nullptr) return Step::wait;
    if (resp::is_error(*request))
      return refuse(client, call, fmt::format("ERR nearside: {}", resp::text_of(*request)));
  }
  const auto args = resp::split_request(*request);
  return next(command::classify(args, *request));
}

net::Async<std::string> Values::seal(Agent& agent, std::string key, std::string value) {
  const Sealer sealer(proxy_.settings, key);
  if (!sealer.is_on) co_return value;
  if (value.size() <= largest_on_loop) co_return sealer(value);
  std::function<std::string()> work = std::bind_front(sealer, std::move(value));
  co_return co_await worker_.run(agent.sleeper(), std::move(work));
}

bool Values::is_sealed(std::string_view key, std::string_view frame) const {
  return proxy_.has_codecs && frame.starts_with('$') && codec::is_envelope(resp::text_of(frame)) &&
         proxy_.settings.rules.match(key).has_codec();
}

net::Async<std::string> Values::open(Agent& agent, std::string key, std::string stored) {
  if (!codec::is_envelope(stored) || !proxy_.settings.rules.match(key).has_codec())
    co_return stored;
  const auto shared = std::make_shared<const std::string>(std::move(stored));
  const std::function<std::string()> work = [key, shared, keys = proxy_.settings.encryption.all(),
                                             largest = proxy_.settings.limits.request_size] {
    return codec::open(key, *shared, keys, largest);
  };
  std::string plain;
  try {
    // Opening is several times faster than sealing.
    if (std::max(shared->size(), codec::opened_size(*shared)) <= 8 * largest_on_loop) {
      plain = work();
    } else {
      plain = co_await worker_.run(agent.sleeper(), work);
    }
  } catch (const std::runtime_error& error) {
    ++proxy_.stats.unreadable_values;
    throw JobError(fmt::format("ERR nearside: the stored value cannot be read: {}", error.what()));
  }
  cache_plain(agent, key, *shared, plain);
  co_return plain;
}

void Values::cache_plain(const Agent& agent, const std::string& key, std::string_view stored,
                         std::string_view plain) {
  if (codec::is_envelope(plain) || plain.size() > proxy_.settings.cache.max_entry_size) return;
  cache::Store& store = proxy_.coherence.store();
  for (const upstream::Lane* lane : agent.identity().lanes(agent.database())) {
    const cache::Key name{lane->scope(), id_of_get(), key, {}};
    cache::Entry* entry = store.find(name, read_clock());
    if (entry == nullptr || resp::text_of(entry->value()) != stored) continue;
    Buffer reply;
    resp::write_bulk(reply, plain);
    entry->is_refreshing = true;  // so that it does not count as a wasted fill
    store.insert(
        name, {reply.view(), entry->filled, entry->expires(), entry->rule, false, entry->origin()});
  }
}

net::Async<std::string> Values::open_reply(Agent& agent, std::string_view frame, const Keys& keys) {
  const bool is_list = frame.starts_with('*');
  const auto values = is_list ? resp::elements_of(frame) : std::vector{frame};
  if (values.size() != keys.size()) co_return std::string(frame);
  Buffer out;
  if (is_list) resp::write_array(out, values.size());
  for (std::size_t i = 0; i < values.size(); ++i) {
    if (out.size() > proxy_.settings.limits.reply_backlog)
      throw JobError("ERR nearside: the values are larger than limits.reply_backlog");
    if (is_sealed(keys[i], values[i])) {
      const std::string plain =
          co_await open(agent, keys[i], std::string(resp::text_of(values[i])));
      resp::write_bulk(out, plain);
    } else {
      out.append(values[i]);
    }
  }
  co_return std::string(out.view());
}

Step Values::with_opened_reply(Client& client, Keys keys, const std::function<Step()>& run) {
  return run_then(client, run,
                  [this, keys = std::move(keys)](Reply reply, std::string_view outcome) {
                    answer_opened(std::move(reply), outcome, keys);
                  });
}

void Values::answer_opened(Reply reply, std::string_view outcome, Keys keys) {
  if (const auto queued = outcome == resp::queued ? queued_commands(reply.client()) : std::nullopt)
    note_queued(reply.client(), {.place = *queued - 1, .keys = keys, .gives_values = true});
  jobs_.answer(std::move(reply), [this, outcome = std::string(outcome), keys = std::move(keys)](
                                     Agent& agent) { return open_reply(agent, outcome, keys); });
}

}  // namespace nearside::proxy
