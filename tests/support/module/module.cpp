// A Redis module for the tests. Its JSON commands only store and return text, which is enough to
// see how Nearside treats them. Its OWN commands have no row in the command table.

namespace {

struct Context;
struct Text;
struct CallReply;
using Command = int (*)(Context*, Text**, int);

// The few functions of Redis's module API that it needs.
void (*set_attributes)(Context*, const char*, int, int);
int (*create_command)(Context*, const char*, Command, const char*, int, int, int);
CallReply* (*call)(Context*, const char*, const char*, ...);
int (*reply_with)(Context*, CallReply*);
void (*free_reply)(CallReply*);
int (*reply_with_array)(Context*, long);
int (*wrong_arity)(Context*);
int (*reply_with_error)(Context*, const char*);
const char* (*characters_of)(const Text*, void*);

int pass_on(Context* context, CallReply* reply) {
  reply_with(context, reply);
  free_reply(reply);
  return 0;
}

int json_set(Context* context, Text** args, int count) {
  return count < 4 ? wrong_arity(context)
                   : pass_on(context, call(context, "SET", "!ss", args[1], args[3]));
}

int json_get(Context* context, Text** args, int count) {
  return count < 2 ? wrong_arity(context) : pass_on(context, call(context, "GET", "s", args[1]));
}

int json_mget(Context* context, Text** args, int count) {
  if (count < 3) return wrong_arity(context);
  reply_with_array(context, count - 2);
  for (int i = 1; i < count - 1; ++i) pass_on(context, call(context, "GET", "s", args[i]));
  return 0;
}

int own_put(Context* context, Text** args, int count) {
  return count != 3 ? wrong_arity(context)
                    : pass_on(context, call(context, "SET", "!ss", args[1], args[2]));
}

// OWN.FAIL key error: counts its runs in the key.
int own_fail(Context* context, Text** args, int count) {
  if (count < 3) return wrong_arity(context);
  free_reply(call(context, "INCR", "!s", args[1]));
  return reply_with_error(context, characters_of(args[2], nullptr));
}

// OWN.EACH key...: a reply of its own for each key but the first, as no command should give.
int own_each(Context* context, Text** args, int count) {
  for (int i = 2; i < count; ++i) pass_on(context, call(context, "GET", "s", args[i]));
  return 0;
}

}  // namespace

extern "C" int RedisModule_OnLoad(Context* context, Text** /*args*/, int /*count*/) {
  // A context starts with the function that looks the others up.
  const auto look_up = *reinterpret_cast<int (**)(const char*, void*)>(context);
  const auto find = [&](const char* name, auto& function) {
    look_up(name, static_cast<void*>(&function));
  };
  find("RedisModule_SetModuleAttribs", set_attributes);
  find("RedisModule_CreateCommand", create_command);
  find("RedisModule_Call", call);
  find("RedisModule_ReplyWithCallReply", reply_with);
  find("RedisModule_FreeCallReply", free_reply);
  find("RedisModule_ReplyWithArray", reply_with_array);
  find("RedisModule_WrongArity", wrong_arity);
  find("RedisModule_ReplyWithError", reply_with_error);
  find("RedisModule_StringPtrLen", characters_of);

  set_attributes(context, "nearside_test", 1, 1);
  create_command(context, "json.set", json_set, "write", 1, 1, 1);
  create_command(context, "json.get", json_get, "readonly", 1, 1, 1);
  create_command(context, "json.mget", json_mget, "readonly", 1, -2, 1);
  create_command(context, "own.get", json_get, "readonly", 1, 1, 1);
  create_command(context, "own.put", own_put, "write", 1, 1, 1);
  create_command(context, "own.fail", own_fail, "write", 1, 1, 1);
  create_command(context, "own.each", own_each, "readonly", 1, 1, 1);
  create_command(context, "json.merge", own_fail, "write", 1, 1, 1);
  return 0;
}
