// Coroutines, for work of several steps on the loop.
#pragma once

#include <coroutine>
#include <exception>
#include <optional>
#include <type_traits>
#include <utility>

#include "nearside/net/loop.hpp"

namespace nearside::net {

template <typename Value>
struct AsyncResult {
  void return_value(Value result) { value = std::move(result); }
  std::optional<Value> value;
};

template <>
struct AsyncResult<void> {
  void return_void() {}
};

// It starts when it is awaited, and destroying it cancels it. What its arguments refer to must
// outlive it. Keep braced temporaries out of a co_await expression: GCC 12 destroys them twice.
template <typename Value = void>
class [[nodiscard]] Async {
 public:
  struct promise_type : AsyncResult<Value> {
    struct ResumeCaller : std::suspend_always {
      std::coroutine_handle<> await_suspend(std::coroutine_handle<promise_type> own) noexcept {
        return own.promise().caller;
      }
    };

    Async get_return_object() { return Async(Handle::from_promise(*this)); }
    std::suspend_always initial_suspend() noexcept { return {}; }
    ResumeCaller final_suspend() noexcept { return {}; }
    void unhandled_exception() { failure = std::current_exception(); }

    std::coroutine_handle<> caller = std::noop_coroutine();
    std::exception_ptr failure;
  };

  Async(Async&& other) noexcept : handle_(std::exchange(other.handle_, {})) {}
  Async& operator=(Async&&) = delete;
  ~Async() {
    if (handle_) handle_.destroy();
  }

  void start() { handle_.resume(); }  // for one that nobody awaits

  bool await_ready() const noexcept { return false; }
  std::coroutine_handle<> await_suspend(std::coroutine_handle<> caller) noexcept {
    handle_.promise().caller = caller;
    return handle_;
  }
  Value await_resume() {
    promise_type& promise = handle_.promise();
    if (promise.failure) std::rethrow_exception(promise.failure);
    if constexpr (!std::is_void_v<Value>) return std::move(*promise.value);
  }

 private:
  using Handle = std::coroutine_handle<promise_type>;
  explicit Async(Handle handle) : handle_(handle) {}

  Handle handle_;
};

// Where one coroutine sleeps. It always wakes from the loop, never inside another's callback.
class Sleeper {
 public:
  explicit Sleeper(Loop& loop) : task_([this] { resume(); }), timer_(loop, [this] { resume(); }) {}

  Task& task() { return task_; }

  // Until task() runs, or at the latest until the deadline.
  auto sleep(Time deadline = never) {
    struct Sleep : std::suspend_always {
      void await_suspend(std::coroutine_handle<> handle) const { *sleeping = handle; }
      std::coroutine_handle<>* sleeping;
    };
    if (deadline != never) timer_.start(deadline - read_clock());
    return Sleep{{}, &sleeping_};
  }

 private:
  void resume() {
    task_.unlink();
    timer_.cancel();
    if (sleeping_) std::exchange(sleeping_, {}).resume();
  }

  Task task_;
  Timer timer_;
  std::coroutine_handle<> sleeping_;
};

}  // namespace nearside::net
