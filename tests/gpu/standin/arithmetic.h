// What PTX's instructions compute from their operands' bits. The approximate ones are exact here.
#pragma once

#include <algorithm>
#include <bit>
#include <cfenv>
#include <cmath>
#include <stdexcept>

#include "ptx.h"

[[noreturn]] inline void fail(const std::string &what, const Instruction &own) {
  throw std::runtime_error(what + " in " + own.text);
}

// The low bits of a word, with the sign spread over the others if the type has one.
inline Word extended(Word word, Type type) {
  int spare = 64 - type.bits;
  return type.kind == 's' ? Word(int64_t(word << spare) >> spare) : word << spare >> spare;
}

inline Word truncated(Word word, int bits) { return extended(word, {'u', bits}); }

inline float flushed(float value, bool flushes) {
  return flushes && std::fabs(value) < 0x1p-126f ? std::copysign(0.f, value) : value;
}

inline double real_of(Word word, int bits, bool flushes) {
  if (bits == 64) return std::bit_cast<double>(word);
  return flushed(std::bit_cast<float>(uint32_t(word)), flushes);
}

inline Word word_of(double value, bool) { return std::bit_cast<Word>(value); }
inline Word word_of(float value, bool flushes) {
  return std::isnan(value) ? 0x7fffffff : std::bit_cast<uint32_t>(flushed(value, flushes));
}

// While it lives, the processor rounds as the instruction says.
struct Rounding {
  int mode;
  explicit Rounding(const Instruction &own) : mode(own.rounding) { if (mode) fesetround(mode); }
  ~Rounding() { if (mode) fesetround(FE_TONEAREST); }
};

template <class Real>
Real on_reals(const Instruction &own, Real a, Real b, Real c) {
  using enum Operation;
  switch (own.operation) {
    case add_: return a + b;
    case sub_: return a - b;
    case mul_: return a * b;
    case mad_: case fma_: return std::fma(a, b, c);
    case div_: return a / b;
    case neg_: return -a;
    case abs_: return std::fabs(a);
    case min_: case max_:
      if (own.keeps_nan && std::isunordered(a, b)) return NAN;
      if (a == b) return std::signbit(a) == (own.operation == min_) ? a : b;  // -0 is below 0
      return own.operation == min_ ? std::fmin(a, b) : std::fmax(a, b);
    case sqrt_: return std::sqrt(a);
    case rsqrt_: return 1 / std::sqrt(double(a));
    case rcp_: return 1 / a;
    case ex2_: return std::exp2(a);
    case lg2_: return std::log2(a);
    case sin_: return std::sin(a);
    case cos_: return std::cos(a);
    case tanh_: return std::tanh(a);
    case copysign_: return std::copysign(b, a);
    default: fail("an unknown operation", own);
  }
}

template <class Real>
Word real_result(const Instruction &own, Word a, Word b, Word c) {
  auto read = [&](Word word) { return Real(real_of(word, 8 * sizeof(Real), own.flushes)); };
  Rounding rounding(own);
  volatile Real value = on_reals(own, read(a), read(b), read(c));  // before the mode is put back
  return word_of(own.saturates ? std::fmin(std::fmax(value, Real(0)), Real(1)) : value, own.flushes);
}

// A sum in so many bits, whose overflow may set the carry.
inline Word carried(const Instruction &own, unsigned __int128 sum, int bits, Word &carry) {
  if (own.sets_carry) carry = sum >> bits & 1;
  return truncated(sum, bits);
}

inline Word permuted(Word bytes, Word selectors) {
  Word found = 0;
  for (int place = 0; place < 4; place++, selectors >>= 4) {
    uint8_t byte = bytes >> 8 * (selectors & 7);
    found |= Word(selectors & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * place;
  }
  return found;
}

// The result of an instruction on integers or predicates, of which the high bits may be anything.
inline Word integer_result(const Instruction &own, Word a, Word b, Word c, Word *registers) {
  using enum Operation;
  using Wide = unsigned __int128;
  const int bits = own.type.bits;
  const bool is_signed = own.type.kind == 's';
  const Word x = extended(a, own.type), y = extended(b, own.type);
  const uint32_t shift = b;
  Word &carry = registers[CARRY];
  switch (own.operation) {
    case add_: case addc_:
      return carried(own, Wide(truncated(a, bits)) + truncated(b, bits) + (own.operation == addc_ && carry), bits, carry);
    case sub_: case subc_:
      return carried(own, Wide(truncated(a, bits)) - truncated(b, bits) - (own.operation == subc_ && carry), bits, carry);
    case mul_: case mad_: case madc_: {
      Wide product = is_signed ? Wide(__int128(int64_t(x)) * int64_t(y)) : Wide(x) * y;
      int kept = own.is_wide ? 2 * bits : bits;
      Wide part = truncated(own.is_high ? product >> bits : product, kept);
      return carried(own, part + truncated(c, kept) + (own.operation == madc_ && carry), kept, carry);
    }
    case div_: return !y ? ~Word(0) : !is_signed ? x / y : !~y ? -x : int64_t(x) / int64_t(y);
    case rem_: return !y ? x : !is_signed ? x % y : !~y ? 0 : int64_t(x) % int64_t(y);
    case neg_: return -x;
    case abs_: return int64_t(x) < 0 ? -x : x;
    case min_: return is_signed ? std::min<int64_t>(x, y) : std::min(x, y);
    case max_: return is_signed ? std::max<int64_t>(x, y) : std::max(x, y);
    case not_: return ~x;
    case and_: return x & y;
    case or_: return x | y;
    case xor_: return x ^ y;
    case shl_: return shift < 64 ? x << shift : 0;
    case shr_: return is_signed ? int64_t(x) >> std::min(shift, 63u) : shift < 64 ? x >> shift : 0;
    case shf_: {
      uint32_t by = own.clamps ? std::min<uint32_t>(c, 32) : c % 32;
      return own.is_left ? (y << 32 | x) << by >> 32 : (y << 32 | x) >> by;
    }
    case bfe_: {
      int first = b % 256, length = std::clamp<int>(c % 256, 0, std::max(bits - first, 0));
      return length ? extended(x >> first, {own.type.kind, length}) : 0;
    }
    case bfi_: {
      int first = c % 256, length = registers[own.operands[4].slot] % 256;
      Word mask = (length < 64 ? (Word(1) << length) - 1 : ~Word(0)) << first;
      return (y & ~mask) | (x << first & mask);
    }
    case prmt_: return permuted(y << 32 | x, c);
    case lop3_: {
      Word table = registers[own.operands[4].slot], found = 0;
      for (int row = 0; row < 8; row++)
        if (table >> row & 1) found |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
      return found;
    }
    case popc_: return std::popcount(x);
    case clz_: return std::countl_zero(x) - (64 - bits);
    case brev_: {
      Word found = 0;
      for (int place = 0; place < bits; place++) found = found << 1 | (x >> place & 1);
      return found;
    }
    default: fail("an unknown operation", own);
  }
}

inline bool compared(const Instruction &own, Type type, Word a, Word b) {
  auto relation = [](auto x, auto y) { return x < y ? LESS : x == y ? EQUAL : x > y ? GREATER : UNORDERED; };
  if (type.kind == 'f')
    return own.relations & relation(real_of(a, type.bits, own.flushes), real_of(b, type.bits, own.flushes));
  a = extended(a, type), b = extended(b, type);
  return own.relations & (type.kind == 's' ? relation(int64_t(a), int64_t(b)) : relation(a, b));
}

inline bool tested(const Instruction &own, Word a) {
  double value = real_of(a, own.type.bits, false);
  if (own.has("finite") || own.has("infinite")) return own.has("finite") ? std::isfinite(value) : std::isinf(value);
  if (own.has("number") || own.has("notanumber")) return std::isnan(value) == own.has("notanumber");
  fail("an unknown test", own);
}

inline Word converted(const Instruction &own, Word a) {
  const Type to = own.type, from = own.source_type;
  Rounding rounding(own);
  volatile long double value = from.kind == 'f'   ? (long double)real_of(a, from.bits, own.flushes)
                               : from.kind == 's' ? (long double)int64_t(extended(a, from))
                                                  : (long double)extended(a, from);
  if (own.to_integer) value = std::nearbyint(value);
  if (to.kind == 'f') {
    if (own.saturates) value = std::fmin(std::fmax(value, 0.L), 1.L);
    volatile float narrow = value;
    volatile double wide = value;
    return to.bits == 32 ? word_of(narrow, own.flushes) : word_of(wide, false);
  }
  if (from.kind != 'f' && !own.saturates) return extended(extended(a, from), to);
  if (std::isnan(value)) return to.bits == 64 || from.bits == 64 ? extended(Word(1) << (to.bits - 1), to) : 0;
  long double end = std::ldexp(1.L, to.bits - (to.kind == 's'));
  long double kept = std::clamp<long double>(+value, to.kind == 's' ? -end : 0, end - 1);
  return to.kind == 's' ? Word(int64_t(kept)) : Word(kept);
}
