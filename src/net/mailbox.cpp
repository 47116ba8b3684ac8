#include "nearside/net/mailbox.hpp"

#include <sys/eventfd.h>

#include <cerrno>
#include <system_error>

namespace nearside::net {

Mailbox::Mailbox(Loop& loop)
    : bell_(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)), watcher_([this] { deliver(); }) {
  if (!bell_) throw std::system_error(errno, std::generic_category(), "cannot create an eventfd");
  watcher_.start(loop, bell_.get(), Watcher::For::reading);
}

void Mailbox::post(std::function<void()> work) {
  const std::scoped_lock lock(mutex_);
  if (posted_.empty()) eventfd_write(bell_.get(), 1);
  posted_.push_back(std::move(work));
}

void Mailbox::deliver() {
  std::vector<std::function<void()>> due;
  {
    const std::scoped_lock lock(mutex_);
    eventfd_t rings = 0;
    eventfd_read(bell_.get(), &rings);
    due.swap(posted_);
  }
  for (const auto& work : due) work();
}

}  // namespace nearside::net
