#include "nearside/resp/value.hpp"

#include <hiredis/hiredis.h>

#include "nearside/base/text.hpp"

namespace nearside::resp {

Value Value::decode(std::string_view frame) {
  const std::unique_ptr<redisReader, void (*)(redisReader*)> reader(redisReaderCreate(),
                                                                    redisReaderFree);
  void* reply = nullptr;
  if (!reader || redisReaderFeed(reader.get(), frame.data(), frame.size()) != REDIS_OK ||
      redisReaderGetReply(reader.get(), &reply) != REDIS_OK || reply == nullptr) {
    return {};
  }
  return Value(std::shared_ptr<redisReply>(static_cast<redisReply*>(reply), freeReplyObject));
}

bool Value::is_array() const {
  return reply_ && reply_->type == REDIS_REPLY_ARRAY;
}

bool Value::is_error() const {
  return reply_ && reply_->type == REDIS_REPLY_ERROR;
}

std::string_view Value::text() const {
  return reply_ && reply_->str != nullptr ? std::string_view(reply_->str, reply_->len) : "";
}

std::optional<std::int64_t> Value::number() const {
  if (reply_ && reply_->type == REDIS_REPLY_INTEGER) return reply_->integer;
  return parse_integer(text());
}

std::size_t Value::size() const {
  return is_array() ? reply_->elements : 0;
}

Value Value::operator[](std::size_t index) const {
  return index < size() ? Value({reply_, reply_->element[index]}) : Value();
}

std::vector<Value> Value::elements() const {
  std::vector<Value> all(size());
  for (std::size_t i = 0; i < all.size(); ++i) all[i] = (*this)[i];
  return all;
}

Value Value::field(std::string_view name) const {
  for (std::size_t i = 0; i + 1 < size(); i += 2) {
    if ((*this)[i].text() == name) return (*this)[i + 1];
  }
  return {};
}

}  // namespace nearside::resp
