#include "nearside/net/signal.hpp"

#include <sys/eventfd.h>

#include <atomic>
#include <system_error>

namespace nearside::net {
namespace {

std::array<std::atomic<int>, NSIG> signal_counts;  // their descriptors

void count_signal(int number) {
  const int saved = errno;
  eventfd_write(signal_counts[static_cast<std::size_t>(number)], 1);
  errno = saved;
}

}  // namespace

Signal::Signal(Loop& loop, int number, std::function<void()> came)
    : number_(number),
      count_(eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC | EFD_SEMAPHORE)),
      watcher_([this, came = std::move(came)] {
        if (eventfd_t one = 0; eventfd_read(count_.get(), &one) == 0) came();
      }) {
  if (!count_) throw std::system_error(errno, std::generic_category(), "cannot watch a signal");
  watcher_.start(loop, count_.get(), Watcher::For::reading);
  signal_counts[static_cast<std::size_t>(number)] = count_.get();
  struct sigaction action{};
  action.sa_handler = count_signal;
  action.sa_flags = SA_RESTART;
  sigaction(number, &action, &before_);
}

Signal::~Signal() {
  sigaction(number_, &before_, nullptr);
}

}  // namespace nearside::net
