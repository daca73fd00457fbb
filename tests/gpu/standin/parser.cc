// From PTX's text to a Module.

#include <algorithm>
#include <cfenv>
#include <cstring>
#include <sstream>
#include <stdexcept>

#include "ptx.h"

using std::string;

namespace {

bool starts(const char *text, const char *prefix) { return !strncmp(text, prefix, strlen(prefix)); }

std::vector<string> tokens_of(const char *at) {
  std::vector<string> tokens;
  while (*at) {
    if (isspace(*at)) {
      at++;
    } else if (starts(at, "//") || starts(at, ".file") || (starts(at, ".loc") && isspace(at[4]))) {
      at += strcspn(at, "\n");
    } else if (starts(at, "/*")) {
      at = strstr(at, "*/") + 2;
    } else if (*at == '"') {
      at = strchr(at + 1, '"') + 1;
    } else if (isalnum(*at) || strchr("_.$%-", *at)) {
      const char *first = at++;
      while (isalnum(*at) || (*at && strchr("_.$", *at)) || starts(at, "::")) at += 1 + (*at == ':');
      tokens.emplace_back(first, at);
    } else {
      tokens.emplace_back(1, *at++);
    }
  }
  return tokens;
}

Type type_of(const string &word) {
  if (word == "pred") return {'p', 1};
  bool is_type = word.size() > 1 && strchr("busf", word[0]) &&
                 std::all_of(word.begin() + 1, word.end(), isdigit);
  return is_type ? Type{word[0], atoi(&word[1])} : Type{};
}

// An integer, or the bits of a float such as 0f3F800000.
Word number_of(const string &word) {
  if (word.size() > 2 && word[0] == '0' && strchr("fFdD", word[1])) return strtoull(&word[2], 0, 16);
  return word[0] == '-' ? strtoll(word.c_str(), 0, 0) : strtoull(word.c_str(), 0, 0);
}

const std::map<string, Operation> OPERATIONS = {
#define X(name) {#name, Operation::name##_},
    FOR_EACH_OPERATION(X)
#undef X
};
const std::map<string, int> RELATIONS = {
    {"eq", EQUAL}, {"ne", LESS | GREATER}, {"lt", LESS}, {"le", LESS | EQUAL}, {"gt", GREATER},
    {"ge", GREATER | EQUAL}, {"lo", LESS}, {"ls", LESS | EQUAL}, {"hi", GREATER},
    {"hs", GREATER | EQUAL}, {"num", LESS | EQUAL | GREATER}, {"nan", UNORDERED}};
const std::map<string, int> ROUNDINGS = {
    {"rn", FE_TONEAREST}, {"rz", FE_TOWARDZERO}, {"rm", FE_DOWNWARD}, {"rp", FE_UPWARD}};

void add_modifier(Instruction &instruction, const string &word) {
  instruction.modifiers.insert(word);
  string stem = word.substr(0, 2), ending = word.substr(stem.size());
  if (RELATIONS.count(word)) instruction.relations = RELATIONS.at(word);
  if (RELATIONS.count(stem) && ending == "u") instruction.relations = RELATIONS.at(stem) | UNORDERED;
  if (ROUNDINGS.count(stem) && (ending.empty() || ending == "i")) {
    instruction.rounding = ROUNDINGS.at(stem);
    instruction.to_integer = ending == "i";
  }
  if (starts(word.c_str(), "shared")) instruction.space = Space::Shared;
  if (starts(word.c_str(), "param")) instruction.space = Space::Parameter;
  if (word == "local") instruction.space = Space::Local;
}

// From a name such as "mul.wide.s32". What is unknown fails only if it is run.
Instruction decoded(const string &text) {
  Instruction own{text};
  std::stringstream words(text);
  string word;
  getline(words, word, '.');
  own.operation = OPERATIONS.count(word) ? OPERATIONS.at(word) : Operation::unknown;
  while (getline(words, word, '.')) {
    if (word.find("f16") != string::npos || word.find("x2") != string::npos)
      own.operation = Operation::unknown;
    if (Type type = type_of(word); type.kind)
      (own.type.kind ? own.source_type : own.type) = type;
    else
      add_modifier(own, word);
  }
  own.flushes = own.has("ftz"), own.saturates = own.has("sat"), own.keeps_nan = own.has("NaN");
  own.is_wide = own.has("wide"), own.is_high = own.has("hi"), own.sets_carry = own.has("cc");
  own.is_left = own.has("l"), own.clamps = own.has("clamp");
  return own;
}

struct Declaration {
  string name;
  size_t size, alignment, entry_bytes;

  // Puts it at the end of a space that has so many bytes.
  Variable placed(size_t &end) const {
    size_t address = (end + alignment - 1) / alignment * alignment;
    end = address + size;
    return {address, size};
  }
};

class Parser {
 public:
  explicit Parser(const char *text) : tokens(tokens_of(text)) {}

  Module *whole() {
    while (place < tokens.size()) {
      string word = take();
      if (word == ".entry" || word == ".func") read_function(word == ".entry");
      if (word == ".global" || word == ".const" || word == ".shared") declare(word);
      if (word == ".section") skip_past("}");
    }
    return module;
  }

 private:
  std::vector<string> tokens;
  size_t place = 0;
  Module *module = new Module;

  // Of the function that is being read:
  Function function;
  std::map<string, int> slots;
  std::map<string, size_t> labels;
  std::map<string, Variable> arguments, locals;

  const string &next() { return tokens.at(place); }
  const string &take() { return tokens.at(place++); }
  bool took(const char *token) { return next() == token && ++place; }
  void skip_past(const char *token) { while (take() != token) {} }

  Declaration read_declaration() {
    size_t count = 1, alignment = 1, bytes = 1;
    while (next()[0] == '.') {
      string word = take().substr(1);
      if (word == "align") alignment = number_of(take());
      if (word == "v2" || word == "v4") count = word[1] - '0';
      if (Type type = type_of(word); type.kind) bytes = type.bits / 8;
    }
    string name = take();
    for (; took("["); take()) count *= next() == "]" ? 0 : number_of(take());
    return {name, count * bytes, std::max(alignment, bytes), bytes};
  }

  void declare(const string &space) {
    Declaration own = read_declaration();
    if (space == ".shared") {
      module->variables[own.name] = own.placed(module->shared_bytes);
    } else if (space == ".local" || space == ".param") {
      own.alignment = std::max<size_t>(own.alignment, 16);
      locals[own.name] = own.placed(function.local_bytes);
    } else {
      auto *entry = (char *)memset(allocate(own.size), 0, own.size);
      module->variables[own.name] = {(Word)entry, own.size};
      for (bool has_values = took("="); has_values && next() != ";"; place++) {
        if (strchr("{},", next()[0])) continue;
        Word value = number_of(next());
        entry = (char *)mempcpy(entry, &value, own.entry_bytes);
      }
    }
    skip_past(";");
  }

  int slot_of(const string &name, Word value = 0) {
    auto [found, is_new] = slots.emplace(name, function.registers.size());
    if (is_new) function.registers.push_back(value);
    return found->second;
  }

  int constant(Word value) { return slot_of(std::to_string(value), value); }

  Operand read_operand() {
    Operand own;
    if (took("{") || took("(")) {
      for (; !took("}") && !took(")"); took(",")) own.elements.push_back(read_operand());
      return own;
    }
    if (took("[")) {
      own = read_operand();
      if (took("+")) own.offset = number_of(take());
      skip_past("]");
      return own;
    }
    own.is_negated = took("!");
    string word = take();
    own.is_local = locals.count(word);
    if (isdigit(word[0]) || word[0] == '-') own.slot = constant(number_of(word));
    else if (own.is_local) own.slot = constant(locals[word].address);
    else if (arguments.count(word)) own.slot = constant(arguments[word].address);
    else if (module->variables.count(word)) own.slot = constant(module->variables[word].address);
    else if (word[0] == '$' || module->functions.count(word)) own.name = word;
    else own.slot = slot_of(word);
    if (took("|")) own.second = slot_of(take());
    return own;
  }

  // A kernel's parameters lie in a space of their own, and a function's in its local memory.
  std::vector<Variable> read_parameters(bool is_kernel) {
    std::vector<Variable> found;
    for (bool is_open = took("("); is_open && !took(")"); took(",")) {
      take();  // ".param"
      Declaration own = read_declaration();
      if (is_kernel) own.alignment = std::min(own.alignment, own.size);  // that is of the target
      found.push_back(own.placed(is_kernel ? function.parameter_bytes : function.local_bytes));
      (is_kernel ? arguments : locals)[own.name] = found.back();
    }
    return found;
  }

  void read_instruction(string word) {
    bool is_guarded = word == "@", is_negated = is_guarded && took("!");
    int guard = is_guarded ? slot_of(take()) : -1;
    Instruction own = decoded(is_guarded ? take() : word);
    own.guard = guard, own.guard_is_negated = is_negated;
    for (; !took(";"); took(",")) own.operands.push_back(read_operand());
    for (size_t k = 0; k < own.operands.size(); k++) {
      if (k < own.slots.size()) own.slots[k] = own.operands[k].slot;
      if (own.space == Space::Parameter && own.operands[k].is_local) own.space = Space::Local;
    }
    for (auto each : {Operation::bar_, Operation::barrier_, Operation::shfl_, Operation::redux_})
      function.threads_meet |= own.operation == each;
    function.code.push_back(own);
  }

  void read_body() {
    std::map<string, std::vector<string>> tables;
    for (int depth = 1; depth;) {
      string word = take();
      if (word == "{" || word == "}") depth += word == "{" ? 1 : -1;
      else if (word == ";") continue;
      else if (word == ".shared" || word == ".local" || word == ".param") declare(word);
      else if (word[0] == '.') skip_past(";");
      else if (!took(":")) read_instruction(word);
      else if (!took(".branchtargets")) labels[word] = function.code.size();
      else for (; !took(";"); took(",")) tables[word].push_back(take());
    }
    for (Instruction &each : function.code)
      if (each.operation == Operation::bra_) each.operands[0].offset = labels.at(each.operands[0].name);
    for (auto &[name, targets] : tables)
      for (string &target : targets) function.jump_tables[name].push_back(labels.at(target));
  }

  void read_function(bool is_kernel) {
    function = {}, slots = {}, labels = {}, arguments = {}, locals = {};
    constant(0);
    for (string name : {"%tid", "%ntid", "%ctaid", "%nctaid"})
      for (const char *axis : {".x", ".y", ".z"}) slot_of(name + axis);
    slot_of("%laneid"), slot_of("the carry");
    function.module = module;
    function.results = read_parameters(false);
    function.name = take();
    function.parameters = read_parameters(is_kernel);
    while (next() != "{" && next() != ";") place++;
    if (take() == "{") read_body();
    module->functions[function.name] = function;
  }
};

}  // namespace

Module *parse(const char *text) {
  if (!strstr(text, ".version")) throw std::runtime_error("the image is not PTX");
  return Parser(text).whole();
}
