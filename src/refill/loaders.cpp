#include "nearside/refill/loaders.hpp"

#include <algorithm>

#include <absl/strings/ascii.h>
#include <absl/strings/str_replace.h>
#include <fmt/format.h>

#include "nearside/codec/content_encoding.hpp"
#include "nearside/codec/record.hpp"
#include "nearside/config/units.hpp"
#include "nearside/net/promise.hpp"

namespace nearside::refill {

std::optional<std::string> target_for(std::string_view pattern, std::string_view key) {
  std::string encoded;
  for (const char c : key) {
    const auto byte = static_cast<unsigned char>(c);
    const bool is_plain = absl::ascii_isalnum(byte) || c == '-' || c == '.' || c == '_' || c == '~';
    encoded += is_plain ? std::string(1, c) : fmt::format("%{:02X}", byte);
  }
  std::string target = absl::StrReplaceAll(std::string(pattern), {{"{key}", encoded}});
  const std::string path = target.substr(0, target.find('?')) + '/';
  if (path.find("/./") != std::string::npos || path.find("/../") != std::string::npos ||
      path.starts_with("///")) {
    return std::nullopt;
  }
  return target;
}

Loaders::Source& Loaders::source_for(const config::Loader& loader) {
  const auto found = std::ranges::find(sources_, loader, &Source::settings);
  return found != sources_.end() ? *found : sources_.emplace_back(loop_, loader);
}

bool Loaders::has_room(const config::Loader& loader) {
  return source_for(loader).client.calls_under_way() < loader.concurrency;
}

net::Async<Loaded> Loaders::load(net::Sleeper& sleeper, config::Loader loader, std::string key) {
  const auto failure = [name = loader.url.to_string()](std::string_view cause) {
    return Loaded{.error = fmt::format("loader {}: {}", name, cause)};
  };
  constexpr std::size_t longest_key = 2048;
  if (key.size() > longest_key) co_return failure("the key is longer than 2048 bytes");
  const auto target = target_for(loader.url.target, key);
  if (!target) co_return failure("the key cannot be part of a path");

  Source& source = source_for(loader);
  for (const Time deadline = read_clock() + loader.timeout; !has_room(loader);) {
    if (read_clock() >= deadline) {
      co_return failure(fmt::format("all {} calls were busy for {}", loader.concurrency,
                                    config::format_duration(loader.timeout)));
    }
    source.waiting.add(sleeper.task());
    co_await sleeper.sleep(deadline);
  }

  const auto outcome = std::make_shared<net::Promise<Loaded>>();
  source.client.send(
      {.method = "GET",
       .target = *target,
       .headers = {{"Accept-Encoding", std::string(codec::accepted_encodings)}}},
      {loader.timeout, loader.max_size},
      [this, &source, outcome, failure, largest = loader.max_size](http::Message response,
                                                                   const auto& error) {
        Loaded loaded;
        if (response.status == 200) {
          try {
            loaded.body = codec::decode_content(response.headers["content-encoding"],
                                                std::move(response.body), largest);
          } catch (const codec::Unreadable& unreadable) {
            loaded = failure(unreadable.what());
          }
        } else if (response.status != 404) {
          loaded = failure(error.empty() ? fmt::format("HTTP status {}", response.status) : error);
        }
        outcome->give(loop_, std::move(loaded));
        loop_.wake(source.waiting);
      });
  co_await outcome->await(sleeper);
  co_return std::move(*outcome->value);
}

}  // namespace nearside::refill
