#include "split.hpp"

#include "nearside/proxy/probe.hpp"
#include "nearside/proxy/proxy.hpp"
#include "routing.hpp"

namespace nearside::proxy {

Gather::Gather(Client& client, std::size_t parts, Merge merge, bool is_own)
    : client_(client),
      ticket_(client.reserve_place()),
      muted_(is_own || client.session().is_muted()),
      merge_(std::move(merge)),
      replies_(parts),
      missing_(parts) {}

Gather::~Gather() {
  if (missing_ > 0) client_.fill_place(ticket_, "");
}

void Gather::set(std::size_t index, std::string_view reply) {
  replies_[index] = reply;
  if (--missing_ > 0) return;
  Buffer out;
  const bool were_abandoned = client_.is_closing() && std::ranges::count(replies_, "") > 0;
  if (!were_abandoned) merge_(replies_, out);
  client_.fill_place(ticket_, muted_ ? "" : out.view());
}

Split::Split(Client& client, std::vector<Piece> pieces, Merge merge, ReadOptions options,
             bool is_own)
    : client_(client),
      pieces_(std::move(pieces)),
      options_(options),
      gather_(std::make_shared<Gather>(client, pieces_.size(), std::move(merge), is_own)) {}

bool Split::advance() {
  for (; next_ < pieces_.size(); ++next_) {
    const Piece& piece = pieces_[next_];
    const auto args = resp::split_request(piece.request);
    const command::Call call = command::classify(args, piece.request);
    client_.divert({gather_, next_});
    const Step step =
        call.kind == command::Kind::urgent
            ? send_probe(client_, {.request = piece.request, .node = piece.target.node})
            : send_to(client_, call, piece.target, options_);
    // Unless a Reply took the part over, it was answered at once.
    const bool answered_at_once = client_.take_part().gather != nullptr;
    client_.attempt().last = step;
    if (step != Step::done) return false;
    client_.attempt() = {};
    if (answered_at_once) gather_->set(next_, client_.proxy().diverted.view());
  }
  return true;
}

Step split(Client& client, std::vector<Split::Piece> pieces, Merge merge, ReadOptions options,
           bool is_own) {
  client.start_split(
      std::make_unique<Split>(client, std::move(pieces), std::move(merge), options, is_own));
  return Step::done;
}

}  // namespace nearside::proxy
