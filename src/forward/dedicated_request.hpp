// What is in flight on a dedicated connection: a client's command, or a control command.
#pragma once

#include "nearside/forward/dedicated_connection.hpp"
#include "nearside/forward/forwarded_command.hpp"

namespace nearside::core {

class DedicatedConnection::Pending : public upstream::Request {
 public:
  Pending(DedicatedConnection& dedicated, bool opens);
  ~Pending() override;

  // Whether it is a SUBSCRIBE or an UNSUBSCRIBE of some kind, and one that this frame answers.
  virtual bool is_subscription() const { return false; }
  virtual bool awaits(std::string_view /*confirmation*/) const { return false; }
  virtual bool is_known() const { return true; }
  virtual bool is_streaming_out_of_turn() const { return false; }

 protected:
  DedicatedConnection& owner_;

 private:
  bool opens_;
};

class DedicatedConnection::Command final : public DedicatedConnection::Pending {
 public:
  Command(DedicatedConnection& dedicated, ForwardedCommand forwarded);

  void write();
  bool is_subscription() const override { return confirmations_ != 0; }
  bool awaits(std::string_view confirmation) const override;
  ~Command() override;
  bool is_known() const override { return !forwarded_.has(command::flag::undescribed); }

  std::unique_ptr<upstream::Pieces> on_large_reply(const upstream::LargeFrame& frame) override;
  bool is_streaming_out_of_turn() const override {
    return forwarded_.stream() != nullptr && !forwarded_.stream()->is_first();
  }
  bool on_reply(std::string_view frame) override;
  void on_failure(const upstream::Failure& failure) override;

 private:
  static constexpr std::size_t until_none_left = SIZE_MAX;

  bool on_fenced_reply(std::string_view frame);
  bool on_own_reply(std::string_view frame);
  void note_cost(std::size_t bytes);
  void answer(std::string_view frame);

  ForwardedCommand forwarded_;
  std::string subscription_;  // the command's name, in lower case
  std::size_t confirmations_ = 0;
  std::optional<std::string> ahead_of_fence_;  // from the first frame that is the command's own
  std::uint64_t subscribing_ = 0;              // its number, while PUBLISH is to wait for it
};

class DedicatedConnection::Control final : public DedicatedConnection::Pending {
 public:
  Control(DedicatedConnection& dedicated, ControlCommand control, Reply reply);

  bool on_reply(std::string_view frame) override;
  void on_failure(const upstream::Failure& failure) override { reply_.fail(failure); }

 private:
  ControlCommand control_;
  Reply reply_;
};

// A command of Nearside's own, such as AUTH with a new password from upstream.url.
class DedicatedConnection::Unheard final : public DedicatedConnection::Pending {
 public:
  Unheard(DedicatedConnection& dedicated, Done done)
      : Pending(dedicated, false), done_(std::move(done)) {}

  bool on_reply(std::string_view frame) override {
    owner_.client_.wake();
    if (done_) done_(frame);
    return true;
  }
  void on_failure(const upstream::Failure& /*failure*/) override {
    if (done_) done_({});
  }

 private:
  Done done_;
};

}  // namespace nearside::core
