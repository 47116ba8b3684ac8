#include "nearside/invalidation/service.hpp"

#include "invalidating.hpp"
#include "nearside/proxy/proxy.hpp"
#include "tagging.hpp"

namespace nearside::invalidation {

struct Service::Parts {
  explicit Parts(proxy::Proxy& proxy) : pruner(proxy), regions(proxy), jobs(proxy) {}

  Pruner pruner;
  Regions regions;
  proxy::Jobs jobs;
  Tagging tagging{jobs, pruner};
  Invalidating invalidating{jobs, pruner, regions};
};

Service::Service(proxy::Proxy& proxy) : parts_(std::make_unique<Parts>(proxy)) {
  proxy.added_commands.insert({
      {"cache.set",
       {-3, std::bind_front(&Tagging::run_set, &parts_->tagging),
        "CACHE.SET <key> <value> [EX <s>|PX <ms>] [NX|XX] [TAG <tag>]... [DEPENDS <key>]... "
        "[STALE <ms>] [LEASE <token>] [DURABILITY <level>] [PRIORITY <level>] [LOCAL]",
        "As SET. The key goes when a tag of it, or a key that it depends on, is invalidated."}},
      {"cache.tag",
       {-3, std::bind_front(&Tagging::run_tag, &parts_->tagging),
        "CACHE.TAG <key> <tag> [<tag> ...]", "Tag a key of any type."}},
      {"cache.invalidate",
       {-3, std::bind_front(&Invalidating::run_invalidate, &parts_->invalidating),
        "CACHE.INVALIDATE KEY|TAG|PREFIX|PATTERN <arg> [<arg> ...]",
        "Delete keys and their dependents from Redis, in every region."}},
  });
}

Service::~Service() = default;

proxy::Step Service::run_delete(proxy::Client& client, const command::Call& call) {
  return parts_->invalidating.run_delete(client, call);
}

void Service::on_leased_write(LeasedWrite run) {
  parts_->tagging.run_leased = std::move(run);
}

void Service::around_writes(AroundWrite around) {
  parts_->tagging.around = std::move(around);
}

Pruner& Service::pruner() {
  return parts_->pruner;
}

}  // namespace nearside::invalidation
