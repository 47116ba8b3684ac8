// A std::function<void()> in half the space. Each connection has several, and most hold only
// `this`.
#pragma once

#include <concepts>
#include <new>
#include <type_traits>
#include <utility>

namespace nearside {

class Callback {
 public:
  template <std::invocable Function>
    requires(!std::same_as<Function, Callback>)
  Callback(Function function) {  // NOLINT(google-explicit-constructor): as for std::function
    static constexpr Kind kind{call<Function>, is_inline<Function> ? nullptr : destroy<Function>};
    kind_ = &kind;
    if constexpr (is_inline<Function>) {
      new (&held_) Function(function);
    } else {
      new (&held_) Function*(new Function(std::move(function)));
    }
  }
  Callback(Callback&& other) noexcept
      : kind_(std::exchange(other.kind_, nullptr)), held_(other.held_) {}
  Callback& operator=(Callback&&) = delete;
  ~Callback() {
    if (kind_ != nullptr && kind_->destroy != nullptr) kind_->destroy(&held_);
  }

  void operator()() const { kind_->call(&held_); }

 private:
  struct Held {
    alignas(void*) unsigned char bytes[sizeof(void*)];  // NOLINT(modernize-avoid-c-arrays)
  };
  struct Kind {
    void (*call)(void* held);
    void (*destroy)(void* held);
  };

  template <typename Function>
  static constexpr bool is_inline =
      sizeof(Function) <= sizeof(Held) && std::is_trivially_copyable_v<Function>;

  template <typename Function>
  static void call(void* held) {
    if constexpr (is_inline<Function>) {
      (*static_cast<Function*>(held))();
    } else {
      (**static_cast<Function**>(held))();
    }
  }
  template <typename Function>
  static void destroy(void* held) {
    delete *static_cast<Function**>(held);
  }

  const Kind* kind_;
  mutable Held held_{};
};

}  // namespace nearside
