// Calls the rules' loaders, each within its limits.
#pragma once

#include <list>

#include "nearside/config/rules.hpp"
#include "nearside/http/client.hpp"
#include "nearside/net/async.hpp"

namespace nearside::refill {

struct Loaded {
  std::optional<std::string> body = {};  // none after a 404
  std::string error = {};                // it names the loader
};

class Loaders {
 public:
  explicit Loaders(net::Loop& loop) : loop_(loop) {}

  bool has_room(const config::Loader& loader);

  // It may wait the loader's timeout for its turn, and as long again for the response.
  net::Async<Loaded> load(net::Sleeper& sleeper, config::Loader loader, std::string key);

 private:
  struct Source {
    Source(net::Loop& loop, const config::Loader& its)
        : settings(its), client(loop, its.url, its.ca_file) {}

    config::Loader settings;
    http::Client client;
    net::WaitList waiting;
  };

  Source& source_for(const config::Loader& loader);

  net::Loop& loop_;
  std::list<Source> sources_;
};

// The URL's path and query for a key. Nothing if the key would be a step up the path.
std::optional<std::string> target_for(std::string_view pattern, std::string_view key);

}  // namespace nearside::refill
