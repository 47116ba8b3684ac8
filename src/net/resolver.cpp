#include "nearside/net/resolver.hpp"

#include <sys/eventfd.h>

#include <cerrno>
#include <mutex>
#include <system_error>
#include <thread>

namespace nearside::net {

struct Resolver::Lookup {
  Descriptor finished{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  std::mutex mutex;
  Resolved result;
};

Resolver::Resolver(Loop& loop, config::Address address)
    : loop_(loop),
      address_(std::move(address)),
      result_(resolve(address_, false)),
      is_name_(result_.addresses.empty()),
      watcher_([this] { finish_lookup(); }) {}

void Resolver::refresh(Task& done) {
  waiting_.add(done);
  if (is_name_ && !lookup_) start_lookup();
  if (!lookup_) loop_.wake(waiting_);
}

void Resolver::start_lookup() {
  try {
    auto lookup = std::make_shared<Lookup>();
    if (!lookup->finished) throw std::system_error(errno, std::generic_category());
    std::thread([lookup, address = address_] {
      Resolved result = resolve(address, true);
      const std::scoped_lock lock(lookup->mutex);
      lookup->result = std::move(result);
      eventfd_write(lookup->finished.get(), 1);
    }).detach();
    lookup_ = std::move(lookup);
    watcher_.start(loop_, lookup_->finished.get(), Watcher::For::reading);
  } catch (const std::system_error& error) {
    result_ = {{}, "cannot start a host name lookup: " + describe_errno(error.code().value())};
  }
}

void Resolver::finish_lookup() {
  watcher_.stop();
  {
    const std::scoped_lock lock(lookup_->mutex);
    result_ = std::move(lookup_->result);
  }
  lookup_.reset();
  loop_.wake(waiting_);
}

}  // namespace nearside::net
