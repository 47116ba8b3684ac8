// The product's runtime: one Asio io_context. Asio is slow to compile, so few files include this.
#pragma once

#include <memory_resource>
#include <utility>  // Boost 1.74 needs it before any of Asio

#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/steady_timer.hpp>

#include "nearside/net/runtime.hpp"

namespace nearside::net {

namespace asio = boost::asio;
using ErrorCode = boost::system::error_code;
using Executor = asio::io_context::executor_type;
using Protocol = asio::generic::stream_protocol;  // TCP or Unix
using Endpoint = Protocol::endpoint;
using AsioSocket = asio::basic_stream_socket<Protocol, Executor>;

class AsioRuntime final : public Runtime {
 public:
  static AsioRuntime& of(Loop& loop) { return dynamic_cast<AsioRuntime&>(loop.runtime()); }
  ~AsioRuntime() override;

  void run_one() override { context_->io.run_one(); }
  void post_end_of_pass() override;
  void set_alarm(Duration delay) override;
  void post(Work work) override;
  std::unique_ptr<Thread> start_thread() override;
  std::unique_ptr<Listener> listen(const config::Address& address, std::string refusal,
                                   std::function<void(Socket)> accepted) override;
  std::shared_ptr<void> connect(const config::Address& address, Connected done) override;
  void look_up(const config::Address& address, std::function<void(Found)> done) override;
  SendDatagram open_datagrams(const config::Address& address) override;
  Disk& disk() override { return disk_; }
  ProcessMemory& memory() override { return memory_; }

  using Runtime::loop;
  Executor executor() { return context_->io.get_executor(); }
  Socket wrap(AsioSocket connected);
  Found look_up_now(const config::Address& address);  // it blocks while it asks DNS

  // A handler whose operation takes its memory from a pool, so that starting it allocates nothing.
  template <typename Function>
  struct Pooled : Function {
    using allocator_type = std::pmr::polymorphic_allocator<>;
    allocator_type get_allocator() const noexcept { return pool; }
    std::pmr::memory_resource* pool;
  };
  template <typename Function>
  Pooled<Function> pooled(Function function) {
    return {std::move(function), &context_->pool};
  }

  std::size_t reads_with_block = 0;  // see AsioChannel::await_input()

 private:
  struct Context {
    std::pmr::unsynchronized_pool_resource pool;
    asio::io_context io{1};  // one thread runs it
    asio::executor_work_guard<Executor> keeps_running{io.get_executor()};
    asio::steady_timer alarm{io};
  };

  SystemDisk disk_;
  SystemMemory memory_;
  std::size_t lookups_ = 0;  // under way
  std::unique_ptr<Context> context_ = std::make_unique<Context>();
};

Endpoint endpoint_of(const config::Address& address);  // not for a host name
config::Address address_of(const Endpoint& endpoint);
std::string describe_error(const ErrorCode& error);

}  // namespace nearside::net
