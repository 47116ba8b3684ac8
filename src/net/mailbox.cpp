#include "nearside/net/mailbox.hpp"

#include <boost/asio/post.hpp>

#include "nearside/net/asio.hpp"

namespace nearside::net {

void Mailbox::post(std::function<void()> work) const {
  asio::post(loop_.asio().context.get_executor(),
             [&loop = loop_, open = std::weak_ptr(is_open_), work = std::move(work)] {
               if (!open.expired()) loop.handle_event(work);
             });
}

}  // namespace nearside::net
