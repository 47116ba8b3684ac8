// One command in flight on a dedicated connection.
#pragma once

#include <optional>

#include "effects.hpp"
#include "nearside/proxy/link.hpp"

namespace nearside::proxy {

class Link::Command final : public upstream::Request {
 public:
  Command(Link& link, const command::Call& call);
  Command(Link& link, Probe probe);
  ~Command() override;

  bool is_subscription() const { return confirmations_ != 0; }

  // One more command goes just ahead of this one. If that fails, so does this.
  void expect_prelude() { prelude_ = true; }

  bool on_reply(std::string_view frame) override;
  void on_failure(const upstream::Failure& failure) override;

 private:
  bool on_confirmation(std::string_view frame);
  void on_queued();
  void answer(std::string_view frame);

  static constexpr std::size_t until_none_left = SIZE_MAX;

  Link& link_;
  command::Kind kind_ = command::Kind::ordinary;
  command::Flags flags_ = 0;
  Effects effects_;
  Reply reply_;
  std::optional<Probe> probe_;
  std::size_t confirmations_ = 0;
  Channel channel_ = Channel::plain;
  bool prelude_ = false;
  std::string prelude_error_;
};

}  // namespace nearside::proxy
