// What is in flight on a dedicated connection: a client's command, or a probe.
#pragma once

#include "errand.hpp"
#include "nearside/proxy/link.hpp"

namespace nearside::proxy {

class Link::Pending : public upstream::Request {
 public:
  Pending(Link& link, bool opens);
  ~Pending() override;

  // Whether it is a SUBSCRIBE or an UNSUBSCRIBE of some kind, and one that this frame answers.
  virtual bool is_subscription() const { return false; }
  virtual bool awaits(std::string_view /*confirmation*/) const { return false; }
  virtual bool is_known() const { return true; }

 protected:
  Link& link_;

 private:
  bool opens_;
};

class Link::Command final : public Link::Pending {
 public:
  Command(Link& link, Errand errand);

  void write_to(Buffer& out) { errand_.write_to(out); }
  bool is_subscription() const override { return confirmations_ != 0; }
  bool awaits(std::string_view confirmation) const override;
  bool is_known() const override { return errand_.kind != command::Kind::unknown; }

  bool on_reply(std::string_view frame) override;
  void on_failure(const upstream::Failure& failure) override;

 private:
  static constexpr std::size_t until_none_left = SIZE_MAX;

  void answer(std::string_view frame);

  Errand errand_;
  std::string subscription_;  // the command's name, in lower case
  std::size_t confirmations_ = 0;
};

class Link::Question final : public Link::Pending {
 public:
  Question(Link& link, Probe probe);

  bool on_reply(std::string_view frame) override;
  void on_failure(const upstream::Failure& failure) override { reply_.fail(failure); }

 private:
  Probe probe_;
  Reply reply_;
};

}  // namespace nearside::proxy
