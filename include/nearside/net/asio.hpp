// The Asio objects behind this module's classes. Asio is slow to compile, so only the source files
// of `net` and `http` include this header.
#pragma once

#include <memory_resource>
#include <utility>  // Boost 1.74 needs it before any of Asio

#include <boost/asio/generic/stream_protocol.hpp>
#include <boost/asio/io_context.hpp>
#include <boost/asio/steady_timer.hpp>

#include "nearside/base/buffer.hpp"
#include "nearside/net/resolver.hpp"
#include "nearside/net/socket.hpp"

namespace nearside::net {

namespace asio = boost::asio;
using ErrorCode = boost::system::error_code;
using Executor = asio::io_context::executor_type;
using Protocol = asio::generic::stream_protocol;  // TCP or Unix
using Endpoint = Protocol::endpoint;
using AsioSocket = asio::basic_stream_socket<Protocol, Executor>;

class Stream;

struct Loop::Asio {
  // A handler whose operation takes its memory from `pool`, so that starting it allocates nothing.
  template <typename Function>
  struct Pooled : Function {
    using allocator_type = std::pmr::polymorphic_allocator<>;
    allocator_type get_allocator() const noexcept { return pool; }
    std::pmr::memory_resource* pool;
  };
  template <typename Function>
  Pooled<Function> pooled(Function function) {
    return {std::move(function), &pool};
  }

  std::pmr::unsynchronized_pool_resource pool;
  std::size_t lookups = 0;           // of host names, under way
  std::size_t reads_with_block = 0;  // see Stream::start_reading()
  asio::io_context context{1};       // one thread runs it
  asio::executor_work_guard<Executor> keeps_running{context.get_executor()};
  asio::steady_timer alarm{context};  // for the earliest Timer
};

// Operations under way share it, so it can outlive its Socket.
struct Socket::State {
  State(Loop& its_loop, AsioSocket connected);
  void take_block();
  void give_block_back();

  Loop& loop;
  AsioSocket socket;
  Stream* stream = nullptr;  // null once it is closed
  bool is_reading = false;
  bool is_awaiting_room = false;

  bool has_block = false;
  int end = 0;  // the error that a read into the block has met
  Time last_read = long_ago;

  // For a connection that has been busy. See Stream::start_reading().
  Buffer block;
  std::unique_ptr<Timer> quiet;
};

struct Resolver::Result {
  std::vector<Endpoint> endpoints;
  std::string error;  // if there are none
};

// This one blocks while it asks DNS.
Resolver::Result resolve_now(Loop& loop, const config::Address& address);

config::Address address_of(const Endpoint& endpoint);
std::string describe_error(const ErrorCode& error);

}  // namespace nearside::net
