#include "nearside/config/reload.hpp"

#include <absl/strings/str_join.h>
#include <fmt/format.h>

#include "checks.hpp"
#include "nearside/config/error.hpp"

namespace nearside::config {
namespace {

bool differs_only_in_password(const UpstreamUrl& running, const UpstreamUrl& next) {
  return running.to_string() == next.to_string();
}

}  // namespace

std::vector<std::string> keep_fixed_settings(const Settings& running, Settings& next) {
  std::vector<std::string> names;
  const auto keep = [&](const char* name, const auto& was, auto& is) {
    if (was != is) names.emplace_back(name);
    is = was;
  };
  keep("listen", running.listen, next.listen);
  keep("admin", running.admin.address, next.admin.address);
  keep("disk", running.disk, next.disk);
  keep("snapshot", running.snapshot, next.snapshot);
  keep("write_behind.directory", running.write_behind.directory, next.write_behind.directory);
  keep("regions", running.regions, next.regions);
  if (running.tls.cert_file.empty() != next.tls.cert_file.empty())
    keep("tls", running.tls, next.tls);

  if (differs_only_in_password(running.upstream.url, next.upstream.url)) {
    next.upstream.url.addresses = running.upstream.url.addresses;  // an embedded Redis's
  } else {
    names.emplace_back("upstream.url");
    next.upstream.url = running.upstream.url;
    next.upstream.tls = running.upstream.tls;
    next.upstream.sentinel = running.upstream.sentinel;
  }

  try {
    check_settings(next);
  } catch (const Error& error) {
    throw Error(fmt::format("{} can change only at a restart, and until then: {}",
                            absl::StrJoin(names, ", "), error.what()));
  }
  return names;
}

}  // namespace nearside::config
