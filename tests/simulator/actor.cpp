#include <utility>

#include <boost/context/fiber.hpp>
#include <boost/context/protected_fixedsize_stack.hpp>

#include "simulator/world.hpp"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#endif

namespace nearside::sim {
namespace {

namespace context = boost::context;

constexpr std::size_t stack_size = 1 << 20;

struct Span {
  const void* bottom = nullptr;
  std::size_t size = 0;
};

// AddressSanitizer must be told which stack is in use.
#ifdef __SANITIZE_ADDRESS__
void leave_for(Span stack, void** saved) {
  __sanitizer_start_switch_fiber(saved, stack.bottom, stack.size);
}
Span arrive(void* saved) {
  Span left;
  __sanitizer_finish_switch_fiber(saved, &left.bottom, &left.size);
  return left;
}
void wipe(Span stack) {
  __asan_unpoison_memory_region(stack.bottom, stack.size);
}
#else
void leave_for(Span /*stack*/, void** /*saved*/) {}
Span arrive(void* /*saved*/) {
  return {};
}
void wipe(Span /*stack*/) {}
#endif

}  // namespace

struct Actor::Stack {
  context::fiber own;
  context::fiber caller;
  Span own_span;
  Span caller_span;
};

Actor::Actor(std::function<void()> body, const Machine* machine) : body_(std::move(body)) {
  if (machine != nullptr) ambient_.emplace().machine = machine;
  start_.set(now());
}

Actor::~Actor() {
  cancel();
}

void Actor::cancel() {
  start_.set(never);
  is_cancelled_ = true;
  if (stack_ && !is_done_) resume();
  is_done_ = true;
  done_.ring();
}

bool Actor::join(Time deadline) {
  done_.wait_until([this] { return is_done_; }, deadline);
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
  return is_done_;
}

void Actor::run() {
  try {
    body_();
  } catch (const Cancelled&) {
    failure_ = nullptr;
  } catch (...) {
    failure_ = std::current_exception();
  }
  is_done_ = true;
  done_.ring();
}

void Actor::resume() {
  if (!stack_) {
    context::protected_fixedsize_stack allocator(stack_size);
    const context::stack_context memory = allocator.allocate();
    stack_ = std::make_unique<Stack>();
    stack_->own_span = {static_cast<char*>(memory.sp) - memory.size, memory.size};
    stack_->own = {std::allocator_arg, context::preallocated(memory.sp, memory.size, memory),
                   allocator, [this](context::fiber&& caller) {
                     stack_->caller_span = arrive(nullptr);
                     stack_->caller = std::move(caller);
                     run();
                     leave_for(stack_->caller_span, nullptr);
                     return std::move(stack_->caller);
                   }};
  }
  Actor* const outer = std::exchange(world().running_, this);
  if (ambient_) std::swap(*ambient_, ambient);
  void* saved = nullptr;
  leave_for(stack_->own_span, &saved);
  stack_->own = std::move(stack_->own).resume();
  arrive(saved);
  if (ambient_) std::swap(*ambient_, ambient);
  world().running_ = outer;
  if (is_done_) wipe(stack_->own_span);
}

void Actor::suspend() {
  if (!is_cancelled_) {
    void* saved = nullptr;
    leave_for(stack_->caller_span, &saved);
    stack_->caller = std::move(stack_->caller).resume();
    stack_->caller_span = arrive(saved);
  }
  if (is_cancelled_) throw Cancelled();
}

}  // namespace nearside::sim
