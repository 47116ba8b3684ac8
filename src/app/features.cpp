#include "features.hpp"

#include <fmt/format.h>

#include "nearside/admin/cache_commands.hpp"

namespace nearside::app {

Features::Features(core::Proxy& proxy) : proxy_(proxy) {
  // A command passes them from the top down, and its reply from the bottom up.
  std::vector<core::Stage*> stages{
      &read_only_,
      &sliding_,
      &deletes_,
      &read_through_,
      &fallback_,
      &codecs_,  // below this, values are as Redis stores them
      &pops_,
      &splitter_,  // below this, a command's keys share a slot
      stored_.write_behind(),
      &ttls_,
      &lease_ending_,
      stored_.snapshot(),
  };
  std::erase(stages, nullptr);
  proxy.stages().set(std::move(stages));

  admin::add_cache_commands(proxy, [this] {
    return fmt::format("{}broker:{}\r\n", stored_.format_health(), deletes_.regions().state());
  });
}

void Features::on_new_settings(const config::Settings& before, bool is_cache_new) {
  leases_.on_new_settings();
  const auto warm = [](const config::Rule& rule) { return rule.warm && !rule.is_off(); };
  if (is_cache_new ||
      !std::ranges::equal(before.rules.all(), proxy_.settings().rules.all(), {}, warm, warm))
    warming_.warm_rules();
}

}  // namespace nearside::app
